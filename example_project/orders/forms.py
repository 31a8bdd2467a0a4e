import uuid

from django import forms

from example_project.catalogue.models import Product


class BasketForm(forms.Form):
    """One quantity for each product of the catalogue."""

    def __init__(self, data):
        super().__init__(data)
        self.products = {f"quantity-{product.sku}": product for product in Product.objects.all()}
        for name in self.products:
            self.fields[name] = forms.IntegerField(min_value=0, max_value=99, required=False)

    def clean(self):
        if not any(self.cleaned_data.values()):
            raise forms.ValidationError("The basket is empty.")

    @property
    def quantities(self):
        return {self.products[name]: quantity for name, quantity in self.cleaned_data.items() if quantity}


class CheckoutForm(forms.Form):
    # A double click sends the same token twice, and a token makes only one order.
    token = forms.UUIDField(initial=uuid.uuid4, required=False, widget=forms.HiddenInput)
    email = forms.EmailField(max_length=254, help_text="The payment provider declines declined@example.com.")
    address = forms.CharField(
        max_length=200, help_text="The shipping partner refuses Atlantis: try it to see a failure."
    )
    gift_card = forms.CharField(
        max_length=20, required=False, help_text="Optional. WELCOME starts with €25. Without one, pay later."
    )
