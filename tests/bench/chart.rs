//! Draws each figure against its target, as an SVG bar chart.

use crate::report::Figure;

const WIDTH: usize = 860;
const ROW: usize = 24;
const TOP: usize = 84;
/// Where the bars start, and the length of a bar that is exactly on target.
const LEFT: f64 = 400.0;
const UNIT: f64 = 150.0;
/// A longer bar is cut off, and ends in a point.
const LONGEST: f64 = 2.0;

/// The chart has its own background, so it reads on a page of either shade.
const STYLE: &str = "\
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.strong { font-weight: bold } .page { fill: #ffffff } .target { fill: #1f2328 }
.met { fill: #2f81d6 } .missed { fill: #e0701a } .rule { fill: #d1d9e0 }
@media (prefers-color-scheme: dark) {
  text, .target { fill: #e6edf3 } .page { fill: #0d1117 } .rule { fill: #3d444d }
}";

pub fn draw(figures: &[Figure]) -> String {
    let bars: Vec<_> = figures.iter().filter_map(|it| Some((it, it.target.bound()?))).collect();
    let (bottom, line) = (TOP + ROW * bars.len(), LEFT + UNIT);
    let height = bottom + 12;
    let mut parts = vec![
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
             viewBox='0 0 {WIDTH} {height}' role='img'>"
        ),
        format!("<title>Each figure against its target</title>\n<style>\n{STYLE}\n</style>"),
        rectangle("page", 0.0, 0, WIDTH as f64, height),
        text(16.0, 26, "class='strong'", "Each figure against its target"),
        text(
            16.0,
            46,
            "",
            "A bar is the figure ÷ its target. Where the target is ≤, shorter is better.",
        ),
        rectangle("met", 712.0, 15, 12.0, 12),
        text(728.0, 26, "", "met"),
        rectangle("missed", 772.0, 15, 12.0, 12),
        text(788.0, 26, "", "missed"),
        text(line, TOP - 10, "text-anchor='middle'", "target"),
        text(764.0, TOP - 10, "text-anchor='end'", "figure"),
        text(780.0, TOP - 10, "", "target"),
    ];
    let mut group = "";
    for (at, (figure, (sign, bound))) in bars.into_iter().enumerate() {
        let top = TOP + ROW * at;
        let baseline = top + 17;
        if figure.benchmark != group {
            group = figure.benchmark;
            parts.push(rectangle("rule", 16.0, top, WIDTH as f64 - 32.0, 1));
            parts.push(text(16.0, baseline, "class='strong'", group));
        }
        let class = if figure.target.reached_by(figure.value) { "met" } else { "missed" };
        let share = if figure.value.is_nan() { 0.0 } else { figure.value / bound };
        let length = UNIT * share.clamp(0.0, LONGEST);
        parts.push(rectangle(class, LEFT, top + 5, length, 14));
        if share > LONGEST {
            let (x, y) = (LEFT + length, top + 5);
            parts.push(format!("<path class='{class}' d='M{x} {y} l8 7 l-8 7z'/>"));
        }
        parts.push(text(112.0, baseline, "", &figure.name));
        parts.push(text(764.0, baseline, "text-anchor='end'", &format!("{:.2}", figure.value)));
        parts.push(text(780.0, baseline, "", &format!("{sign} {bound}")));
    }
    parts.push(rectangle("target", line - 1.0, TOP - 4, 2.0, bottom - TOP + 4));
    parts.join("\n") + "\n</svg>\n"
}

fn rectangle(class: &str, x: f64, y: usize, width: f64, height: usize) -> String {
    format!("<rect class='{class}' x='{x}' y='{y}' width='{width:.1}' height='{height}'/>")
}

fn text(x: f64, y: usize, attributes: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x}' y='{y}' {attributes}>{words}</text>")
}
