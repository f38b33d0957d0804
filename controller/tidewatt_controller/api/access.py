"""Who may call the coordinator."""

from collections.abc import Mapping
from typing import Self

from pydantic import SecretStr

from tidewatt_controller.config import CoordinatorConfig
from tidewatt_runtime.config import Secret, ServerConfig
from tidewatt_runtime.http.gate import READER, Gate


class Access:
    """The coordinator's tokens. A route takes `readers`, `own_site` or `operator` as its `dependencies`."""

    def __init__(
        self,
        sites: Mapping[str, Secret | SecretStr],
        reader: Secret | SecretStr | None,
        operator: Secret | SecretStr | None,
        config: ServerConfig | None = None,
    ) -> None:
        tokens = {f"site {name}": token for name, token in sites.items()}
        self.gate = Gate({**tokens, READER: reader, "operator": operator}, config)
        self.readers = self.gate.readers("operator")
        self.own_site = self.gate.guard("site", "site {site}")
        self.operator = self.gate.guard("operator", "operator")

    @classmethod
    def of(cls, config: CoordinatorConfig) -> Self:
        return cls({site.name: site.token for site in config.sites}, config.reader_token, config.operator_token, config)
