"""`mix_panel`: a mixture for each series, horizon and level in a long frame."""
