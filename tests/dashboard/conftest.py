import pytest

from support.browser import launched


@pytest.fixture(scope="module")
def browser(chromium):
    """Playwright holds the thread's event loop, so it must be gone before other modules run."""
    with launched(chromium) as running:
        yield running
