"""Who may call the service: tokens, enrolment and authentication."""
