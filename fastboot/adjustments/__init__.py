"""Changes to the weights or the data: one class each, for designs and for plans."""
