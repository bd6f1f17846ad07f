"""From measurements and partial knowledge to inputs: fitting, calibration, and ranges over imprecise laws."""
