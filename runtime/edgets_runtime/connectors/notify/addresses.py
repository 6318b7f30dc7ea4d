"""Hand a message to Apprise, so that users' text stays text and an address stays secret."""

import html
import logging
import re
from dataclasses import dataclass
from urllib.parse import unquote

from apprise import Apprise, AppriseAsset, NotifyBase, NotifyFormat
from apprise.attachment.memory import AttachMemory
from apprise.conversion import convert_between

from edgets_runtime.connectors.notify.messages import Message
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.site.schema import NotifySink
from edgets_runtime.site.secrets import Secret

# Its log can quote a token. `send` takes the cause of a failure from the result instead.
logging.getLogger("apprise").propagate = False

_TIMEOUT = 30.0  # seconds, for which one address can hold up the others
_ASSET = AppriseAsset(
    app_id="edgets",
    app_desc="edgets",
    app_url="",
    image_url_mask="",  # or the reader's program would fetch Apprise's icons from the internet
    image_url_logo="",
    http_redirects=False,
    interpret_emojis=False,
)
_READ_MARKDOWN = {"mmost", "zulip"}  # though Apprise takes them for plain text
_MENTION = re.compile(r"(?<!\w)@(?=\S)")


@dataclass(frozen=True, repr=False)
class Address:
    """One Apprise address. It is known by its `place` in the site file, such as `urls[1]`."""

    place: str
    url: str | Secret

    def check(self) -> str:
        """Return the name of its service, without connecting to it."""
        return str(self._service(self._reveal()).service_name)

    def send(self, message: Message) -> str | None:
        """Return why it failed, or None."""
        try:
            url = self._reveal()
            service = self._service(url)
        except ConfigError as error:
            return str(error)
        form = service.resolve_format(NotifyFormat.TEXT)
        title, body = _marked_up(message, service, form)
        page = None
        if message.page and service.attachment_support:
            page = AttachMemory(content=message.page, name="report.html", mimetype="text/html")
        result = Apprise(service, _ASSET).notify(
            body, title, message.tone, form, attach=page, timeout=_TIMEOUT
        )
        if result:
            return None
        cause = " ".join(entry.message for entry in result.logs()) or "It failed."
        return f"{self.place}: {_without_secrets(cause, url, service)}"

    def _reveal(self) -> str:
        try:
            return self.url if isinstance(self.url, str) else self.url.reveal()
        except ConfigError as error:
            raise ConfigError(f"{self.place}: {error}") from None

    def _service(self, url: str) -> NotifyBase:
        service = Apprise.instantiate(url, _ASSET)
        if service is None:
            raise ConfigError(
                f"{self.place} is not an address that Apprise knows, such as "
                "mailto://host:25?from=box@example.com&to=you@example.com"
            )
        return service


def addresses_of(config: NotifySink) -> tuple[list[Address], list[Address]]:
    """Those of `urls`, and those of `escalate_to`."""
    first, second = (
        [Address(f"{key}[{number}]", url) for number, url in enumerate(urls, 1)]
        for key, urls in (("urls", config.urls), ("escalate_to", config.escalate_to))
    )
    return first, second


def _marked_up(message: Message, service: NotifyBase, form: NotifyFormat) -> tuple[str, str]:
    """The title and the body, in the `form` that the service takes."""
    if _READ_MARKDOWN & service.schemas():
        form = NotifyFormat.MARKDOWN
    title, *lines = map(_one_line, (message.title, *message.lines))
    if "mailto" in service.schemas():
        title = title.replace("=?", "= ?")  # which would start an encoded word, in which anything can hide
    else:
        title, *lines = (_MENTION.sub("@\u200b", each) for each in (title, *lines))  # a name must page nobody
        # Chats read markup in a title too, where Apprise does not escape it.
        chat = NotifyFormat.MARKDOWN in (form, service.resolve_format(NotifyFormat.MARKDOWN))
        if form != NotifyFormat.TEXT or (chat and not {"json", "form", "xml"} & service.schemas()):
            title, lines = "", [title, *lines]
    if form == NotifyFormat.HTML:
        link = html.escape(message.link)
        return title, "<br>\n".join([*map(html.escape, lines), f'<a href="{link}">{link}</a>'])
    if form == NotifyFormat.MARKDOWN:
        escaped = (convert_between(NotifyFormat.TEXT, form, line) for line in lines)
        return title, "\n\n".join([*escaped, f"[Open the console]({message.link})"])
    return title, "\n".join([*lines, message.link])


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _without_secrets(text: str, url: str, service: NotifyBase) -> str:
    """Mask an address's secrets in `text`.

    Any longer word of an address may be a token, but for its host's name.
    """
    words = {each for word in re.split(r"[/:@?&=,]", url) for each in (word, unquote(word)) if len(each) > 5}
    for word in sorted((words - {service.host}) | {service.password}, key=lambda each: -len(each or "")):
        text = text.replace(word, "***") if word else text
    return text
