"""The report of a calibration: one HTML page, from `page.write_report`."""
