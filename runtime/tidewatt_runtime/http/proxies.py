"""Which proxy of the environment a call goes through. httpx alone ignores ranges in NO_PROXY, or fails on them."""

from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit
from urllib.request import getproxies

from tidewatt_runtime.http.address import is_loopback

_PORTS = {"http": 80, "https": 443}


def proxy_for(url: str) -> str | None:
    proxies, parts = getproxies(), urlsplit(url)
    proxy, host = proxies.get(parts.scheme) or proxies.get("all"), parts.hostname or ""
    if not proxy or is_loopback(host):  # a proxy cannot reach our loopback
        return None
    port = parts.port or _PORTS.get(parts.scheme)
    if any(_exempts(entry, parts.scheme, host, port) for entry in proxies.get("no", "").replace(",", " ").split()):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _exempts(entry: str, scheme: str, host: str, port: int | None) -> bool:
    """An entry is `*`, a range, an address or a domain. The last two may have a scheme and a port."""
    try:
        network = ip_network(entry, strict=False)
    except ValueError:
        network = None
    try:
        if network:
            return ip_address(host) in network
        only = urlsplit(entry if "://" in entry else f"all://{entry}")
        name = only.hostname or ""
        named = name == "*" or f".{host}".endswith(f".{name.lstrip('*.')}")
        return named and only.scheme in ("all", scheme) and only.port in (None, port)
    except ValueError:  # the host is a name, or the entry is none of these
        return False
