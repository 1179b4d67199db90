"""An independent GP at each field site."""
