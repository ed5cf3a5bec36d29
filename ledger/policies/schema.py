"""JSON Schemas for editors. They know each key; only reading a file checks keys together."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ledger.formats.policy import MAX_TIERS
from ledger.policies.models import VERSION_2_KEYS, PolicyFile
from ledger.policies.validation import Section


class _AsWritten(GenerateJsonSchema):
    """None in a model means a key that was left out, so it is neither a value nor a default."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        if schema.get("default"):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _schema_of(model: type[Section]) -> dict[str, Any]:
    schema = model.model_json_schema(schema_generator=_AsWritten)
    return {"$schema": _AsWritten.schema_dialect, **schema}


def policy_schema() -> dict[str, Any]:
    """Return the JSON Schema (2020-12) of a policy file."""
    schema = _schema_of(PolicyFile)
    schema["$defs"]["BudgetSection"]["minProperties"] = 2
    schema["$defs"]["MetricSection"]["oneOf"] = [
        {"required": ["min", "max"]},
        {"required": ["categories"]},
    ]
    schema["$defs"]["TierSection"]["minProperties"] = 1
    schema["properties"]["tiers"]["maxProperties"] = MAX_TIERS
    version_2 = {"properties": {"version": {"const": 2}}}
    schema["dependentSchemas"] = dict.fromkeys(VERSION_2_KEYS, version_2)
    return schema


def scenario_schema() -> dict[str, Any]:
    """Return the JSON Schema (2020-12) of a scenario file."""
    from ledger.policies.scenarios import ScenarioFile

    return _schema_of(ScenarioFile)
