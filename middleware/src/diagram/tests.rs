use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate_config::{Config, Crown, Labels};

use super::layout::{BOX_HEIGHT, Layout, Place};
use super::svg;

fn labels(above: &str) -> Labels {
    let text = format!("[labels.above]\n{above}");
    match Config::from_toml(&text, Path::new("test.toml")) {
        Ok(config) => config.labels,
        Err(errors) => errors.labels().unwrap().clone(),
    }
}

fn whole(labels: &Labels) -> String {
    svg(labels, &labels.ids().collect::<Vec<_>>(), Crown::smallest(labels).as_ref())
}

type Point = (f64, f64);

fn enters(line: &[Point], place: &Place) -> bool {
    let along = |ends: &[Point], t: f64| {
        (ends[0].0 + (ends[1].0 - ends[0].0) * t, ends[0].1 + (ends[1].1 - ends[0].1) * t)
    };
    let mut points =
        line.windows(2).flat_map(|ends| (0..=20).map(|t| along(ends, f64::from(t) / 20.0)));
    points.any(|(x, y)| {
        (x - place.centre).abs() < place.width / 2.0
            && (y - place.top - BOX_HEIGHT / 2.0).abs() < BOX_HEIGHT / 2.0 - 0.01
    })
}

fn crossings(layout: &Layout) -> usize {
    let steps: Vec<_> = layout.lines.iter().flat_map(|line| line.chunks(2)).collect();
    let cross = |a: &[Point], b: &[Point]| a[0].1 == b[0].1 && a[0].0 < b[0].0 && a[1].0 > b[1].0;
    steps.iter().map(|a| steps.iter().filter(|b| cross(a, b)).count()).sum()
}

#[test]
fn lines_rise_and_nothing_runs_into_a_box() {
    assert!(enters(&[(0.0, 90.0), (9.0, 0.0)], &Place { centre: 5.0, top: 30.0, width: 9.0 }));
    for seed in 0..60 {
        let mut random = StdRng::seed_from_u64(seed);
        let count = random.random_range(0..16);
        let widths: Vec<_> = (0..count).map(|_| random.random_range(30.0..200.0)).collect();
        let pairs = (0..count).flat_map(|upper| (0..upper).map(move |lower| (lower, upper)));
        let edges: Vec<_> = pairs.filter(|_| random.random_bool(0.2)).collect();
        let layout = Layout::new(&widths, &edges).unwrap();
        for (at, a) in layout.boxes.iter().enumerate() {
            assert!(a.centre > a.width / 2.0 && a.centre + a.width / 2.0 < layout.width);
            assert!(a.top > 0.0 && a.top + BOX_HEIGHT < layout.height);
            assert!(!layout.lines.iter().any(|line| enters(line, a)), "seed {seed}");
            for b in layout.boxes[..at].iter().filter(|b| b.top == a.top) {
                assert!((a.centre - b.centre).abs() > (a.width + b.width) / 2.0, "seed {seed}");
            }
        }
        assert!(edges.iter().all(|&(a, b)| layout.boxes[a].top > layout.boxes[b].top));
    }
}

#[test]
fn lines_cross_no_more_than_they_must() {
    let count = |boxes, edges: &[_]| crossings(&Layout::new(&vec![40.0; boxes], edges).unwrap());
    assert_eq!(count(4, &[(0, 2), (0, 3), (1, 2), (1, 3)]), 1);
    assert_eq!(count(6, &[(0, 3), (1, 3), (1, 4), (2, 4), (2, 5), (0, 5)]), 2);
    assert_eq!(count(7, &[(0, 6), (2, 6), (2, 4), (1, 4), (0, 5), (3, 5)]), 0, "a fence");
    let mixed = |cell: usize| cell * 7 % 16;
    let right = (0..16).filter(|cell| cell % 4 < 3).map(|cell| (mixed(cell), mixed(cell + 1)));
    let grid: Vec<_> = right.chain((0..12).map(|cell| (mixed(cell), mixed(cell + 4)))).collect();
    assert_eq!(count(16, &grid), 0);
}

#[test]
fn a_hidden_label_leaves_no_trace() {
    let visible = "a = []\nb = []\nc = ['a', 'b']";
    let all = labels(&format!("{visible}\nsecret = ['a', 'b']"));
    let shown = ["c", "a", "b", "a"].map(|name| all.find(name).unwrap());
    assert_eq!(svg(&all, &shown, Crown::smallest(&all).as_ref()), whole(&labels(visible)));
    assert!(!svg(&all, &[], None).contains("<rect"));
}

#[test]
fn only_direct_lines_and_the_crowns_are_drawn() {
    assert_eq!(whole(&labels("a = []\nb = ['a']\nc = ['a', 'b']")).matches("<polyline").count(), 2);
    let crown = Crown::smallest(&labels("a = []\nb = []\nc = ['a', 'b']\nd = ['a', 'b']"));
    let order = labels("a = []\nb = []\nc = ['a', 'b']\nd = ['m', 'b']\nm = ['a']");
    let picture = svg(&order, &order.ids().collect::<Vec<_>>(), crown.as_ref());
    let count = |text| picture.matches(text).count();
    assert_eq!((count("<polyline"), count("dasharray"), count("stroke-width=\"3\"")), (6, 1, 8));
    assert!([">* a<", ">* d<", ">m<"].iter().all(|text| picture.contains(text)), "{picture}");
}

#[test]
fn names_stay_text() {
    let picture = whole(&labels("\"<script>&'\\\"\\uFFFF\" = []"));
    assert!(picture.contains(">&#60;script&#62;&#38;&#39;&#34;\u{FFFD}<"), "{picture}");
    assert!(!["<script", "style", "href", " id="].iter().any(|text| picture.contains(text)));
}

#[test]
fn too_large_an_order_is_cut_down_to_its_crown_and_some_more() {
    let lower: Vec<_> = (0..250).map(|at| format!("l{at}")).collect();
    let lines = (0..250).map(|at| format!("l{at} = []\nu{at} = {lower:?}\n"));
    let picture = whole(&labels(&lines.collect::<String>()));
    assert!(picture.contains("of 500 labels are drawn") && picture.len() < 1 << 20);
    assert_eq!(picture.matches(">* ").count(), 4 + 1, "the crown and its caption");
}
