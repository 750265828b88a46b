use std::cmp::Ordering::{Equal, Greater, Less};
use std::path::Path;

use tiergate_adapters::catalog::Name;
use tiergate_config::{Method, Methods, SiteId};

use super::*;
use crate::schedule::Use;

const BANK: &str = "
labels.above = { low = [], north = ['low'], south = ['low'], high = ['north', 'south'] }
[sites.main]
url = 'postgres://app@localhost/main'
tables = { '*' = 'high', 'rate*' = 'low', accounts = 'north', loans = 'south', 'log_*' = 'low', log_keys = 'north' }
functions.balance = { reads = ['accounts'], weight = 9 }
functions.deposit = { writes = ['accounts'], weight = 1 }
functions.withdraw = { writes = ['accounts'], weight = 2 }
functions.dice = { weight = 50 }
[roles]
nobody = {}
gambler.rights = { dice = 'execute' }
rater.rights = { 'rates_*' = 'all' }
reader.rights = { accounts = 'select' }
logger.rights = { 'log_*' = 'select' }
enquirer.rights = { balance = 'execute' }
clerk = { rights = { accounts = 'update' }, priority = -3 }
deleter.rights = { accounts = 'delete' }
depositor.rights = { deposit = 'execute' }
teller.rights = { 'with*' = 'execute' }
owner.rights = { accounts = 'alter' }
lender.rights = { loans = 'update' }
manager = { inherits = ['clerk', 'lender'], priority = 7 }
spy.rights = { '*s' = 'select' }
[users]
ana = { password = 'p', clearance = 'high', roles = ['clerk'], granted_by = { clerk = 'eva' } }
bob = { password = 'p', clearance = 'high', roles = ['clerk'], granted_by = { clerk = 'ana' } }
cid = { password = 'p', clearance = 'high', roles = ['clerk'] }
dee = { password = 'p', clearance = 'high', roles = ['clerk'] }
eva = { password = 'p', clearance = 'high', roles = ['clerk'] }
fay = { password = 'p', clearance = 'high', roles = ['clerk', 'lender'] }
gus = { password = 'p', clearance = 'high', roles = ['clerk', 'owner'] }
";

struct Bank(Config, Significance);

impl Bank {
    fn new() -> Self {
        let config = Config::from_toml(BANK, Path::new("bank.toml")).unwrap();
        let significance = Significance::new(&config);
        Self(config, significance)
    }

    /// From a user's name, followed by her roles.
    fn standing(&self, words: &str) -> Arc<Standing> {
        let mut words = words.split(' ');
        let user = self.0.user_named(words.next().unwrap()).unwrap();
        self.1
            .standing(user, &words.map(|role| self.0.role_named(role).unwrap()).collect::<Vec<_>>())
    }

    fn compare_using(
        &self,
        a: (&str, Option<&[Claim]>),
        b: (&str, Option<&[Claim]>),
    ) -> Option<Ordering> {
        let (ours, theirs) = (self.standing(a.0), self.standing(b.0));
        let a = Contender { standing: &ours, footprint: a.1 };
        let b = Contender { standing: &theirs, footprint: b.1 };
        assert_eq!(self.1.compare(a, b), self.1.compare(b, a).map(Ordering::reverse));
        self.1.compare(a, b)
    }

    fn compare(&self, a: &str, b: &str) -> Option<Ordering> {
        self.compare_using((a, None), (b, None))
    }

    fn claim(&self, table: &str, methods: impl Into<Methods>) -> Claim {
        let name = Arc::new(Name { schema: "public".into(), name: table.into() });
        let label = self.0.sites[0].table("public", table).unwrap().label;
        let table = Table::new(SiteId::from_index(0), name);
        Claim { table, label, usage: Use::Write, keys: None, methods: methods.into() }
    }
}

#[test]
fn roles_rank_by_label_then_kind_then_weight() {
    let bank = Bank::new();
    let role = |name| bank.0.role_named(name).unwrap();
    let rising = [
        "nobody",
        "gambler",
        "rater",
        "reader",
        "enquirer",
        "clerk",
        "depositor",
        "teller",
        "owner",
        "spy",
    ];
    for (at, lower) in rising.iter().enumerate() {
        for higher in &rising[at + 1..] {
            assert_eq!(
                bank.1.compare_roles(role(higher), role(lower)),
                Some(Greater),
                "{higher} {lower}"
            );
        }
    }
    assert_eq!(bank.1.compare_roles(role("clerk"), role("deleter")), Some(Equal));
    assert_eq!(bank.1.compare_roles(role("logger"), role("reader")), Some(Equal));
    assert_eq!(bank.1.compare_roles(role("clerk"), role("lender")), None);
    assert_eq!(bank.1.compare_roles(role("manager"), role("lender")), Some(Greater));
    assert_eq!(bank.1.compare_roles(role("manager"), role("owner")), None);
}

#[test]
fn the_order_lists_each_rung_over_the_next() {
    let bank = Bank::new();
    let names = |roles: &[RoleId]| {
        let mut names: Vec<_> = roles.iter().map(|&role| bank.0.role(role).name.as_str()).collect();
        names.sort_unstable();
        names.join(" ")
    };
    let rungs: Vec<_> = bank
        .1
        .role_order()
        .iter()
        .map(|rung| format!("{} > {}", names(&rung.roles), names(&rung.above)))
        .collect();
    assert_eq!(rungs[0], "spy > manager owner");
    assert!(rungs.contains(&"manager > clerk deleter lender".into()), "{rungs:?}");
    assert_eq!(rungs.last().unwrap(), "nobody > ");
}

#[test]
fn a_family_dominates_only_if_each_of_its_roles_does() {
    let bank = Bank::new();
    assert_eq!(bank.compare("cid owner teller", "cid clerk reader"), Some(Greater));
    assert_eq!(bank.compare("cid owner clerk", "cid clerk"), Some(Greater));
    assert_eq!(bank.compare("cid owner reader", "cid clerk"), None);
    assert_eq!(bank.compare("cid clerk lender", "cid lender clerk"), Some(Equal));
    assert_eq!(bank.compare("cid", "cid reader"), Some(Less));
}

#[test]
fn a_known_footprint_leaves_out_the_roles_that_play_no_part() {
    let bank = Bank::new();
    let compare = |a, ours: &[Claim], theirs: &[Claim]| {
        bank.compare_using((a, Some(ours)), ("cid clerk", Some(theirs)))
    };
    let table = |name| bank.claim(name, Methods::default());
    let accounts = [table("accounts")];
    assert_eq!(
        bank.compare_using(("cid owner lender", Some(&accounts)), ("cid clerk", None)),
        None
    );
    assert_eq!(
        compare("cid owner lender", &[table("accounts"), table("loans")], &accounts),
        Some(Greater)
    );
    assert_eq!(compare("cid owner lender", &[table("loans")], &accounts), None);

    assert_eq!(compare("cid owner reader", &accounts, &accounts), None);
    assert_eq!(
        compare("cid owner reader", &[bank.claim("accounts", Method::Alter)], &accounts),
        Some(Greater)
    );
    assert_eq!(
        compare("cid owner reader", &[bank.claim("accounts", Method::Select)], &accounts),
        Some(Less)
    );
}

#[test]
fn ties_go_to_the_greater_user_and_then_to_the_granter() {
    let bank = Bank::new();
    assert_eq!(bank.compare("fay clerk", "eva clerk"), Some(Greater));
    assert_eq!(bank.compare("fay clerk", "gus clerk"), None);
    assert_eq!(bank.compare("eva clerk", "ana clerk"), Some(Greater));
    assert_eq!(bank.compare("eva clerk", "bob clerk"), Some(Greater));
    assert_eq!(bank.compare("eva clerk", "cid clerk"), Some(Equal));
    assert_eq!(bank.compare("bob owner", "eva clerk"), Some(Greater));
}

#[test]
fn one_class_compares_alike_with_everyone() {
    let bank = Bank::new();
    let users = bank.0.users.iter().map(|user| &user.name);
    let sets = ["clerk", "reader", "owner reader", "reader owner"];
    let standings: Vec<_> =
        users.flat_map(|user| sets.map(|set| bank.standing(&format!("{user} {set}")))).collect();
    let claims = [Method::Alter, Method::Select].map(|method| [bank.claim("accounts", method)]);
    let footprints = [None, Some(&claims[0][..]), Some(&claims[1][..])];
    let all: Vec<_> = standings
        .iter()
        .flat_map(|standing| footprints.map(|footprint| Contender { standing, footprint }))
        .collect();
    for (&a, &b) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
        if a.class() == b.class() {
            assert!(all.iter().all(|&other| bank.1.compare(a, other) == bank.1.compare(b, other)));
        }
    }
    assert_eq!(bank.standing("cid clerk").class, bank.standing("dee clerk").class);
}

#[test]
fn priority_is_the_highest_of_the_roles_in_use() {
    let bank = Bank::new();
    let priorities =
        ["cid", "cid clerk", "cid clerk manager"].map(|words| bank.standing(words).priority());
    assert_eq!(priorities, [0, -3, 7]);
}
