//! Doing what the explanation says removes the crown.

use std::collections::BTreeMap;

use super::{check, crown, levels, naming};

/// The quoted words of `text` between two phrases.
fn quoted(text: &str, from: &str, to: &str) -> Vec<String> {
    let rest = text.split_once(from).unwrap_or_else(|| panic!("no {from:?} in {text}")).1;
    rest.split(to).next().unwrap().split('"').skip(1).step_by(2).map(str::to_owned).collect()
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(str::to_owned).collect()
}

#[tokio::test]
async fn labels_are_spelled_out_from_the_declared_words() {
    let declared =
        "levels = ['s', 't']\ncategories = ['w', 'x', 'y', 'z']\nintegrity = ['raw', 'ok']";
    for (named, added, merged) in [
        ("s:w s:x s:w,x,y s:w,x,z", Some("s:w,x"), "s:w,x,y,z"),
        ("s:w s:x t:w,x s:w,x,z", Some("s:w,x"), "t:w,x,z"),
        ("s:w/ok s:x/ok s:w,x,y/ok s:w,x,z/ok", Some("s:w,x/ok"), "s:w,x,y,z/ok"),
        ("s:w/ok s:x/ok s:w,x s:w,x,z/ok", Some("s:w,x/ok"), "s:w,x,z"),
        ("s:x s:y s:z s:x,y s:x,z s:y,z", None, "s:x,y,z"),
        ("s:w s:x s:y s:z s:w,x s:x,y s:y,z s:w,z", None, "s:w,x,y,z"),
    ] {
        let named = words(named);
        let report = check(&naming(declared, &named), &[]).await.success();
        if let Some(added) = added {
            assert_eq!(quoted(&report, "crown, add ", " between"), [added]);
            let with = [named.clone(), words(added)].concat();
            assert_eq!(crown(&naming(declared, &with)).await, [""; 0], "{report}");
        } else {
            assert!(report.contains("stop using any one"), "{report}");
            assert_eq!(crown(&naming(declared, &named[1..])).await, [""; 0], "{report}");
        }
        assert_eq!(quoted(&report, " into ", ";"), [merged]);
        let gone = quoted(&report, " merge ", " into ");
        let after: Vec<_> =
            named.iter().map(|label| if gone.contains(label) { merged } else { label }).collect();
        assert_eq!(crown(&naming(declared, &after)).await, [""; 0], "{report}");
    }
}

#[tokio::test]
async fn a_new_level_is_described_when_no_declared_one_fits() {
    let order = [("a", vec![]), ("b", vec![]), ("c", words("a b")), ("d", words("a b"))];
    let above: BTreeMap<_, _> = order.map(|(name, below)| (name.to_owned(), below)).into();
    let report = check(&naming(&levels(&above), &["a"]), &[]).await.success();

    let mut added = above.clone();
    added.insert("NEW".into(), quoted(&report, "add the label \"NEW\" (", ", below"));
    for upper in quoted(&report, ", below", ")") {
        added.get_mut(&upper).unwrap().push("NEW".into());
    }
    assert_eq!(crown(&naming(&levels(&added), &["a"])).await, [""; 0], "{report}");

    let mut merged = above;
    let gone = quoted(&report, "into the label \"NEW\" (", ")");
    let below = gone.iter().flat_map(|level| merged.remove(level).unwrap()).collect();
    merged.insert("NEW".into(), below);
    assert_eq!(crown(&naming(&levels(&merged), &["a"])).await, [""; 0], "{report}");
}
