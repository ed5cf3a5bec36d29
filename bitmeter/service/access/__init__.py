"""The credentials that the service issues: bearer tokens and enrolment tokens."""
