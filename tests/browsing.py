"""Driving our pages in a real browser that has no network."""

import re

DRAWN = "#map[aria-busy=false]"
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def opened(browser, path, **device):
    """The page, and whatever it should not do: errors, dialogs and requests."""
    page, faults = browser.new_context(offline=True, **device).new_page(), []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    own = (path.as_uri(), "data:", "blob:")
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request))
    page.goto(path.as_uri())
    return page, faults


def map_pixel(page, across, down):
    """The pixel of the window at these shares of the map's sides."""
    page.wait_for_selector(DRAWN)
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map").bounding_box()
    return round(box["x"] + across * box["width"]), round(box["y"] + down * box["height"])


def readout(page):
    """The numbers under the map: the coordinates, and then the value if there is one."""
    page.wait_for_selector(DRAWN)
    numbers = re.findall(r"(?:^| )(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)", page.inner_text("#readout"))
    return [float(number.replace(",", "")) for number in numbers]


def read_off(page, across, down):
    """The `readout` with the mouse at these shares of the map's sides."""
    page.mouse.move(*map_pixel(page, across, down))
    return readout(page)
