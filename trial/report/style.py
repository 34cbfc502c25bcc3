"""The page's style sheet."""

CSS = """
:root { color-scheme: light; --ink: #1b2229; --soft: #56616b; --line: #dde1e5; --red: #b3261e; }
* { box-sizing: border-box; }
body { margin: 0; background: #fff; color: var(--ink); overflow-wrap: anywhere;
  font: 16px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, "DejaVu Sans", sans-serif; }
main { max-width: 1040px; margin: 0 auto; padding: 32px 20px 64px; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 0 4px; }
h2 { font-size: 1.25rem; margin: 44px 0 10px; padding-top: 14px; border-top: 1px solid var(--line); }
h3 { font-size: 1rem; margin: 26px 0 6px; }
a { color: #0b5c9c; }
p, ul { margin: 8px 0; }
li { margin: 3px 0; }
.byline, figcaption, .soft { color: var(--soft); font-weight: 400; }
#answer { margin: 18px 0 10px; padding: 6px 20px 10px; background: #f3f7fa; border-left: 4px solid #0072b2; }
#answer h3 { margin: 10px 0 0; font-size: .9rem; }
#answer p { margin: 4px 0; font-size: 1.08rem; }
.caveats, .warnings { padding: 8px 20px 8px 36px; font-size: .9rem; background: #fdf7e7;
  border-left: 4px solid #e69f00; }
figure { margin: 22px 0; break-inside: avoid; }
figure img { display: block; margin: 0 auto; max-width: max(100%, 640px); }
figcaption { font-size: .86rem; margin-top: 4px; }
.scroll { overflow-x: auto; }
table { width: 100%; margin: 12px 0 16px; border-collapse: collapse; font-size: .86rem; break-inside: avoid;
  font-variant-numeric: tabular-nums; overflow-wrap: normal; }
caption { padding-bottom: 4px; text-align: left; font-size: .95rem; font-weight: 600; }
th, td { padding: 5px 10px 5px 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid var(--line); }
thead th { font-weight: 600; border-bottom-color: var(--soft); }
.numbers td, .numbers thead th + th { padding: 5px 0 5px 16px; text-align: right; }
.numbers td, .numbers th { white-space: nowrap; }
.numbers small { display: block; color: var(--soft); }
.modelled .value, .simulated .value { font-style: italic; }
.measured .value { font-weight: 700; }
.missed { color: var(--red); font-weight: 600; }
.badge { margin-right: 8px; padding: 1px 8px; border: 1px solid var(--ink); border-radius: 4px;
  font-size: .78rem; }
.badge.measured { background: var(--ink); color: #fff; }
.badge.modelled { border-style: dashed; font-style: italic; }
.badge.simulated { border-style: dotted; font-style: italic; }
details { margin: 8px 0; padding: 8px 14px; border: 1px solid var(--line); border-radius: 6px; }
summary { cursor: pointer; font-weight: 600; }
pre { font-size: .8rem; white-space: pre-wrap; }
@media print {
  * { print-color-adjust: exact; }
  main { padding: 0; }
  figure img { max-width: 100%; }
  h2, h3, summary { break-after: avoid; }
  details { padding: 0; border: 0; }
  details::details-content { content-visibility: visible; }
}
"""
