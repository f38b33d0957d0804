"""A refusal as a browser shows it."""

from html import escape
from http import HTTPStatus

from fastapi import Request

HEADERS = {"Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'", "X-Content-Type-Options": "nosniff"}
_LOG_IN = "Reload the page to try again. Give any user name, and the reader's token as the password."


def wants_a_page(request: Request) -> bool:
    return request.method == "GET" and "text/html" in request.headers.get("Accept", "")


def refusal_page(request: Request, status: int, detail: str) -> str:
    title = "The password is missing or wrong" if status == 401 else HTTPStatus(status).phrase
    text = _LOG_IN if status == 401 else f"{detail[:1].upper()}{detail[1:]}."
    back = '<p><a href=".">Go to the status page</a></p>' if request.scope["path"] == "/" and status != 401 else ""
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="color-scheme" content="light dark">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{title} · tidewatt</title>'
        f"<main><h1>{title}</h1><p>{escape(text)}</p>{back}</main></html>"
    )
