"""Templates to HTML. Whatever a template prints is escaped, and no template marks anything as safe."""

from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from starlette.responses import HTMLResponse

from worker.model.message import PROPERTIES
from worker.model.views import STATUSES
from worker.web import wording


class Renderer:
    def __init__(self, namespace: str, read_only: bool) -> None:
        self._templates = Environment(
            loader=PackageLoader("worker.web"),
            autoescape=True,
            undefined=StrictUndefined,
            finalize=_as_text,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.globals.update(
            namespace_name=namespace, read_only=read_only, link=link, STATUSES=STATUSES, PROPERTIES=PROPERTIES
        )
        filters = (wording.span, wording.age, wording.clock, wording.number, wording.shorten, wording.content)
        self._templates.filters.update({each.__name__: each for each in filters})

    def page(self, name: str, status: int = 200, /, **values: object) -> HTMLResponse:
        """With `live=True`, the page refreshes itself."""
        template = self._templates.get_template(f"{name}.html")
        return HTMLResponse(
            template.render({"live": False, "notice": None, "section": name} | values), status
        )


def link(path: str, /, **query: object) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given, errors='backslashreplace')}" if given else path


def _as_text(value: object) -> object:
    if isinstance(value, str) and not isinstance(value, Markup):
        return wording.visible(value)
    return "" if value is None else value
