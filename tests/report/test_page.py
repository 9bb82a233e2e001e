from matplotlib.figure import Figure

from gpufusion.report.page import Panel, render_page


def test_text_stays_text():
    text = '"><script>alert(1)</script>'
    page = render_page(text, [text], [Panel(text, text, Figure((1, 1)))])
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 6
