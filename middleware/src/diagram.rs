//! Draws the order of labels, as a Hasse diagram.
//!
//! The picture has no style sheet, script, id or reference, so that it can stand in any page. It
//! has no background either: boxes bring their own, and the rest shows on white and on black.

mod layout;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use tiergate_config::{Crown, LabelId, Labels};

use layout::{BOX_HEIGHT, Layout, MARGIN};

const MOST_LABELS: usize = 400;
/// Longer names are cut short, and given in full as a tooltip.
const MOST_CHARACTERS: usize = 48;
/// A little more than the advance of a 13-pixel monospace font.
const CHARACTER_WIDTH: f64 = 8.0;
const CAPTION_HEIGHT: f64 = 20.0;
const GREY: &str = "#757e89";
const RED: &str = "#dc4a26";

/// An `<svg>` element with the `shown` labels, and `crown` marked if all of it is shown. Nothing in
/// it depends on any other label.
pub fn svg(labels: &Labels, shown: &[LabelId], crown: Option<&Crown>) -> String {
    let mut shown = shown.to_vec();
    shown.sort_unstable();
    shown.dedup();
    let mut ring: Vec<_> = crown.into_iter().flat_map(Crown::ring).collect();
    if !ring.iter().all(|label| shown.binary_search(label).is_ok()) {
        ring.clear();
    }
    let marked: HashMap<_, _> = ring.iter().enumerate().map(|(at, &label)| (label, at)).collect();

    // Of too many labels, the crown's are the last to be left out.
    shown.sort_by_key(|label| marked.get(label).map_or(usize::MAX, |&at| at));
    let mut count = shown.len().min(MOST_LABELS);
    let (drawn, edges, layout) = loop {
        let mut drawn = shown[..count].to_vec();
        drawn.sort_by_key(|&label| labels.name(label));
        let edges = edges(labels, &drawn, &marked);
        let widths: Vec<_> =
            (drawn.iter()).map(|&label| text_width(&text(labels, label, &marked)) + 20.0).collect();
        let ends: Vec<_> = edges.iter().map(|edge| (edge.lower, edge.upper)).collect();
        match Layout::new(&widths, &ends) {
            Some(layout) => break (drawn, edges, layout),
            None => count = count * 3 / 4,
        }
    };

    let mut captions = Vec::new();
    if !ring.is_empty() {
        captions.push(format!("* and heavy lines: a crown of {} labels", ring.len()));
    }
    if edges.iter().any(|edge| !edge.direct) {
        captions.push("dashed: above by way of other labels".to_owned());
    }
    if drawn.len() < shown.len() {
        captions.push(format!("only {} of {} labels are drawn", drawn.len(), shown.len()));
    }
    let widest = captions.iter().map(|caption| text_width(caption) + 2.0 * MARGIN);
    let width = widest.fold(layout.width, f64::max).ceil();
    let height = (layout.height + CAPTION_HEIGHT * captions.len() as f64).ceil();
    let shift = (width - layout.width) / 2.0;

    let mut out = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" role=\"img\" font-family=\"monospace\" font-size=\"13\" \
         text-anchor=\"middle\">\n<title>The order of labels, highest at the top</title>\n"
    );
    for in_crown in [false, true] {
        let lines = edges.iter().zip(&layout.lines);
        for (edge, line) in lines.filter(|(edge, _)| edge.in_crown == in_crown) {
            let points: Vec<_> =
                line.iter().map(|(x, y)| format!("{:.1},{y:.1}", x + shift)).collect();
            let (colour, weight) = if in_crown { (RED, 3.0) } else { (GREY, 1.25) };
            let dashes = if edge.direct { "" } else { " stroke-dasharray=\"7 4\"" };
            out += &format!(
                "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{weight}\" \
                 stroke-linejoin=\"round\"{dashes}/>\n",
                points.join(" ")
            );
        }
    }
    for (&label, place) in drawn.iter().zip(&layout.boxes) {
        let (fill, colour, weight) =
            if marked.contains_key(&label) { ("#ffe9e0", RED, 3) } else { ("#f3f5f8", GREY, 1) };
        out += &format!(
            "<g><title>{}</title><rect x=\"{:.1}\" y=\"{:.1}\" width=\"{}\" height=\"{BOX_HEIGHT}\" \
             rx=\"6\" fill=\"{fill}\" stroke=\"{colour}\" stroke-width=\"{weight}\"/>\
             <text x=\"{:.1}\" y=\"{:.1}\" fill=\"#1c2127\">{}</text></g>\n",
            escape(labels.name(label)),
            shift + place.centre - place.width / 2.0,
            place.top,
            place.width,
            shift + place.centre,
            place.top + BOX_HEIGHT / 2.0 + 4.5,
            escape(&text(labels, label, &marked)),
        );
    }
    for (line, caption) in captions.iter().enumerate() {
        let y = layout.height + CAPTION_HEIGHT * line as f64 + 9.0;
        out +=
            &format!("<text x=\"{}\" y=\"{y:.1}\" fill=\"{GREY}\">{caption}</text>\n", width / 2.0);
    }
    out + "</svg>\n"
}

/// A line between two places among the drawn labels.
struct Edge {
    lower: usize,
    upper: usize,
    /// Whether no drawn label lies between. Only a crown has other lines.
    direct: bool,
    in_crown: bool,
}

fn edges(labels: &Labels, drawn: &[LabelId], marked: &HashMap<LabelId, usize>) -> Vec<Edge> {
    let above = |a: usize, b: usize| a != b && labels.dominates(drawn[a], drawn[b]);
    let below = |a| (0..drawn.len()).filter(move |&b| above(a, b));
    let mut highest_first: Vec<_> = (0..drawn.len()).collect();
    highest_first.sort_by_cached_key(|&a| std::cmp::Reverse(below(a).count()));
    let mut edges = Vec::new();
    for upper in 0..drawn.len() {
        let mut beneath = Vec::new();
        for &lower in highest_first.iter().filter(|&&lower| above(upper, lower)) {
            let direct = !beneath.iter().any(|&middle| above(middle, lower));
            let in_crown = [upper, lower].iter().all(|&end| marked.contains_key(&drawn[end]));
            if direct {
                beneath.push(lower);
            }
            if direct || in_crown {
                edges.push(Edge { lower, upper, direct, in_crown });
            }
        }
    }
    edges
}

/// What a label's box says.
fn text(labels: &Labels, label: LabelId, marked: &HashMap<LabelId, usize>) -> String {
    let mut rest = labels.name(label).chars();
    let kept: String = rest.by_ref().take(MOST_CHARACTERS).collect();
    let star = if marked.contains_key(&label) { "* " } else { "" };
    format!("{star}{kept}{}", if rest.next().is_some() { "…" } else { "" })
}

/// From Hangul up, characters may take two columns.
fn text_width(text: &str) -> f64 {
    text.chars().map(|c| if c < '\u{1100}' { CHARACTER_WIDTH } else { 2.0 * CHARACTER_WIDTH }).sum()
}

fn escape(text: &str) -> String {
    let mut out = String::new();
    for c in text.chars() {
        match c {
            '&' | '<' | '>' | '"' | '\'' => out += &format!("&#{};", u32::from(c)),
            // XML cannot hold these, even escaped.
            '\0'..' ' | '\u{FFFE}' | '\u{FFFF}' => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(c),
        }
    }
    out
}
