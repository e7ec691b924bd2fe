"""The workbench: widgets that edit a calibration's settings, run it, and save its params file."""
