from tests.support.postgres import postgres  # noqa: F401
from tests.support.stores import engine, new_location  # noqa: F401
