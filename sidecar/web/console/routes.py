"""The console's part of the route table."""

from functools import partial

from sidecar.web.console import assets, key_actions, key_editing, key_views, oversight, pages, signing_in
from sidecar.web.http.routing import Access, Route

_page = partial(Route, media_type="text/html", error_page=pages.error_page)
_ACTIONS = (key_actions.enable, key_actions.disable, key_actions.rotate, key_actions.revoke, key_actions.delete)

CONSOLE_ROUTES = (
    _page("GET", "/console/static/{name}", Access.OPEN, assets.serve),
    _page("GET", "/console/sign-in", Access.OPEN, signing_in.token_page),
    _page("POST", "/console/sign-in", Access.SIGN_IN, signing_in.by_token),
    _page("GET", "/console/link", Access.OPEN, signing_in.link_page),
    _page("POST", "/console/link", Access.SIGN_IN, signing_in.by_link),
    _page("POST", "/console/sign-out", Access.SIGN_IN, signing_in.sign_out),
    _page("GET", "/console", Access.CONSOLE, key_views.home),
    _page("GET", "/console/", Access.CONSOLE, key_views.home),
    _page("GET", "/console/keys", Access.CONSOLE, key_views.every),
    _page("GET", "/console/access", Access.CONSOLE, key_views.personal),
    _page("GET", "/console/new", Access.CONSOLE, key_editing.create_page),
    _page("POST", "/console/new", Access.CONSOLE, key_editing.create),
    _page("GET", "/console/keys/{id}", Access.CONSOLE, key_views.show),
    _page("GET", "/console/keys/{id}/edit", Access.CONSOLE, key_editing.edit_page),
    _page("POST", "/console/keys/{id}/edit", Access.CONSOLE, key_editing.edit),
    *(
        _page(method, f"/console/keys/{{id}}/{action.__name__}", Access.CONSOLE, handler)
        for action in _ACTIONS
        for method, handler in (("POST", action), ("GET", key_actions.back_to_key))
    ),
    _page("GET", "/console/events", Access.CONSOLE, oversight.events),
    _page("GET", "/console/suspensions", Access.CONSOLE, oversight.suspensions),
    _page("POST", "/console/suspensions", Access.CONSOLE, oversight.set_suspended),
    _page("GET", "/console/fleet", Access.CONSOLE, oversight.fleet),
    _page("GET", "/console/explain", Access.CONSOLE, oversight.explain_page),
    _page("POST", "/console/explain", Access.CONSOLE, oversight.explain),
)
