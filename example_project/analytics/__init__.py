"""An activity log, daily figures and exports of the orders."""
