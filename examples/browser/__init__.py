"""A page with a real device and its meter, a fleet, and the analyst's page: `make example`."""
