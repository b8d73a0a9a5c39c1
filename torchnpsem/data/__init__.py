"""Tables and arrays to a standardised `Series` on the device."""
