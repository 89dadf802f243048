"""`mix_panel`: a mixture for each series, horizon and quantile in a long frame."""
