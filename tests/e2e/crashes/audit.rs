//! Holds what clients were told against what the databases contain. It does no I/O.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    Committed,
    Refused,
    /// The connection closed, or the error was 08007.
    Nothing,
}

#[derive(Clone, Debug)]
pub struct Transfer {
    pub id: i64,
    /// The index of each site, and the amount that it gains. They add up to nothing.
    pub legs: Vec<(usize, i64)>,
    pub told: Told,
}

/// One site's contents.
#[derive(Clone, Debug, Default)]
pub struct Book {
    /// The amount of each transfer.
    pub entries: BTreeMap<i64, i64>,
    /// The sum of its accounts, which start at nothing.
    pub balance: i64,
    pub prepared: Vec<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Torn {
        transfer: i64,
    },
    Lost {
        transfer: i64,
    },
    RefusedButHappened {
        transfer: i64,
    },
    NeverSent {
        site: usize,
        transfer: i64,
    },
    /// A transfer's update was applied twice, overwritten, or parted from its entry.
    Unbalanced {
        site: usize,
    },
    StillPrepared {
        site: usize,
        name: String,
    },
}

pub fn audit(transfers: &[Transfer], books: &[Book]) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut unexplained: Vec<_> = books.iter().map(|book| book.entries.clone()).collect();
    for &Transfer { id: transfer, ref legs, told } in transfers {
        let found =
            legs.iter().map(|&(site, amount)| (unexplained[site].remove(&transfer), amount));
        let found: Vec<_> = found.collect();
        let everywhere = found.iter().all(|&(entry, amount)| entry == Some(amount));
        let nowhere = found.iter().all(|(entry, _)| entry.is_none());
        match told {
            _ if !everywhere && !nowhere => faults.push(Fault::Torn { transfer }),
            Told::Committed if nowhere => faults.push(Fault::Lost { transfer }),
            Told::Refused if everywhere => faults.push(Fault::RefusedButHappened { transfer }),
            _ => {}
        }
    }
    for (site, (book, rest)) in books.iter().zip(unexplained).enumerate() {
        faults.extend(rest.into_keys().map(|transfer| Fault::NeverSent { site, transfer }));
        if book.entries.values().sum::<i64>() != book.balance {
            faults.push(Fault::Unbalanced { site });
        }
        faults
            .extend(book.prepared.iter().cloned().map(|name| Fault::StillPrepared { site, name }));
    }
    faults
}

#[test]
fn the_audit_catches_each_fault() {
    let paid = |amount| Book { entries: [(1, amount)].into(), balance: amount, prepared: vec![] };
    let empty = Book::default;
    let faults = |told, books: [Book; 2]| {
        audit(&[Transfer { id: 1, legs: vec![(0, -5), (1, 5)], told }], &books)
    };
    for told in [Told::Committed, Told::Nothing] {
        assert_eq!(faults(told, [paid(-5), paid(5)]), []);
    }
    for told in [Told::Refused, Told::Nothing] {
        assert_eq!(faults(told, [empty(), empty()]), []);
    }
    for told in [Told::Committed, Told::Refused, Told::Nothing] {
        assert_eq!(faults(told, [paid(-5), empty()]), [Fault::Torn { transfer: 1 }]);
        assert_eq!(faults(told, [paid(-5), paid(6)]), [Fault::Torn { transfer: 1 }]);
    }
    assert_eq!(faults(Told::Committed, [empty(), empty()]), [Fault::Lost { transfer: 1 }]);
    assert_eq!(
        faults(Told::Refused, [paid(-5), paid(5)]),
        [Fault::RefusedButHappened { transfer: 1 }]
    );
    assert_eq!(
        faults(Told::Committed, [paid(-5), Book { balance: 10, ..paid(5) }]),
        [Fault::Unbalanced { site: 1 }]
    );
    assert_eq!(
        faults(Told::Nothing, [empty(), Book { prepared: vec!["left".into()], ..empty() }]),
        [Fault::StillPrepared { site: 1, name: "left".into() }]
    );
    assert_eq!(audit(&[], &[paid(5)]), [Fault::NeverSent { site: 0, transfer: 1 }]);
}
