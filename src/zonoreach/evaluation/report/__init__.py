"""Tables, figures and pages. Import the module you need: only those that draw load matplotlib."""
