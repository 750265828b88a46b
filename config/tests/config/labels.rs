use proptest::collection::vec;
use proptest::prelude::*;
use tiergate_config::{Config, load_with};

use crate::{example, parse, seeded, with_base};

const LEVELS: usize = 7;

/// A level, a mask of three categories, and an integrity.
type Parts = (usize, u8, usize);

fn spell((level, mask, integrity): Parts) -> String {
    let categories: Vec<_> =
        (0..3).filter(|c| mask >> c & 1 == 1).map(|c| format!("c{c}")).collect();
    let colon = if mask == 0 { "" } else { ":" };
    format!("l{level}{colon}{}/i{integrity}", categories.join(","))
}

/// A configuration with these keys under `[labels]`, and a table at each of these labels.
fn naming(declarations: &str, labels: impl Iterator<Item = String>) -> Config {
    let tables: String =
        labels.enumerate().map(|(n, label)| format!("t{n} = '{label}'\n")).collect();
    let text = format!(
        "users.u = {{ password = 'pw', clearance = 'l0' }}\n[labels]\n{declarations}\n\
         [sites.s]\nurl = 'sqlite:s.db'\n[sites.s.tables]\n{tables}"
    );
    parse(&text).unwrap()
}

fn reaches(edges: &[(usize, usize)], from: usize, to: usize) -> bool {
    from == to || edges.iter().any(|&(upper, lower)| upper == from && reaches(edges, lower, to))
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn dominance_is_the_partial_order_that_the_parts_define(
        rank in Just((0..LEVELS).collect::<Vec<_>>()).prop_shuffle(),
        pairs in vec((0..LEVELS, 0..LEVELS), 0..20),
        named in vec((0..LEVELS, 0..8u8, 0..3usize), 1..20),
    ) {
        let edges: Vec<_> = pairs.into_iter().filter(|&(a, b)| rank[a] > rank[b]).collect();
        let above: String = (0..LEVELS).map(|level| {
            let beneath = edges.iter().filter(|edge| edge.0 == level);
            let beneath: Vec<_> = beneath.map(|edge| format!("l{}", edge.1)).collect();
            format!("above.l{level} = {beneath:?}\n")
        }).collect();
        let declarations = above + "categories = ['c0', 'c1', 'c2']\nintegrity = ['i0', 'i1', 'i2']";
        let labels = naming(&declarations, named.iter().copied().map(spell)).labels;

        for a in labels.ids() {
            prop_assert!(labels.dominates(a, a));
            prop_assert_eq!(labels.find(labels.name(a)), Ok(a));
            for b in labels.ids().filter(|&b| labels.dominates(a, b)) {
                prop_assert!(a == b || !labels.dominates(b, a));
                prop_assert!(labels.ids().all(|c| !labels.dominates(b, c) || labels.dominates(a, c)));
            }
        }
        for &a in &named {
            for &b in &named {
                let expected = reaches(&edges, a.0, b.0) && a.1 & b.1 == b.1 && a.2 <= b.2;
                let [a, b] = [a, b].map(|parts| labels.find(&spell(parts)).unwrap());
                prop_assert_eq!(labels.dominates(a, b), expected);
            }
        }
    }
}

#[test]
fn hundreds_of_levels_and_categories_stay_distinct() {
    let words = |letter| (0..300).map(|n| format!("{letter}{n}")).collect::<Vec<_>>();
    let declarations = format!("levels = {:?}\ncategories = {:?}", words('l'), words('c'));
    let labels = naming(&declarations, (0..300).map(|n| format!("l{n}:c{n}"))).labels;
    assert_eq!(labels.count(), 600);
    let bare: Vec<_> = (0..300).map(|n| labels.find(&format!("l{n}")).unwrap()).collect();
    let marked: Vec<_> = (0..300).map(|n| labels.find(&format!("l{n}:c{n}")).unwrap()).collect();
    for (a, b) in (0..300).flat_map(|a| (0..300).map(move |b| (a, b))) {
        assert_eq!(labels.dominates(marked[a], bare[b]), a >= b);
        assert_eq!(labels.dominates(marked[a], marked[b]), a == b);
    }
}

#[test]
fn case_spaces_and_order_do_not_matter() {
    let labels = with_base("tables.t = 'High:B,a'").unwrap().labels;
    assert_eq!(labels.name(labels.find(" HIGH : a , b,a").unwrap()), "high:a,b");
    assert!(labels.find("low:a").unwrap_err().contains("no table, site or user has"));
    for bad in ["", ":", "high:", "high:a,", "high/", "high:a:b", "\0"] {
        assert!(labels.find(bad).is_err(), "{bad:?}");
    }
}

fn regions(overrides: &[(&str, &str)]) -> Config {
    load_with(&example("regions.toml"), overrides.iter().copied()).unwrap()
}

fn takeable(config: &Config, user: &str) -> String {
    let user = config.user_named(user).unwrap();
    let labels = config.labels.ids().filter(|&label| config.may_take(user, label).is_ok());
    let mut names: Vec<_> = labels.map(|label| config.labels.name(label)).collect();
    names.sort();
    names.join(" ")
}

#[test]
fn a_clearance_caps_integrity_too() {
    let config = regions(&[]);
    assert_eq!(takeable(&config, "north_office"), "base north");
    assert_eq!(takeable(&config, "auditor"), "base base/verified hq hq/verified north south");
}

#[test]
fn a_floor_bounds_integrity_only_if_it_states_one() {
    let floor = ("TIERGATE__USERS__AUDITOR__FLOOR", "north");
    assert_eq!(takeable(&regions(&[floor]), "auditor"), "hq hq/verified north");
    let stated = [(floor.0, "north/unchecked"), ("TIERGATE__USERS__AUDITOR__LABEL", "hq")];
    assert_eq!(takeable(&regions(&stated), "auditor"), "hq north");
}

#[test]
fn a_site_is_uniform_only_if_it_serves_one_label() {
    let board = |config: &Config| {
        let site = config.site(config.site_named("board").unwrap());
        let served = config.labels.ids().filter(|&label| site.serves(label)).count();
        (served, site.uniform().map(|label| config.labels.name(label).to_owned()))
    };
    assert_eq!(board(&regions(&[])), (1, Some("hq/verified".into())));

    let loose =
        regions(&[("TIERGATE__SITES__BOARD__MIN", "hq"), ("TIERGATE__SITES__BOARD__MAX", "hq")]);
    assert_eq!(board(&loose), (2, None));
    assert!(loose.warnings.iter().any(|warning| warning.key == "sites.board.min"));
}
