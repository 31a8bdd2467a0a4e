"""Groups that were published with `then`: whether their work is done, and the event that says so."""
