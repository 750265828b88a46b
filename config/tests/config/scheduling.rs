use tiergate_config::SchedulerSource::{Library, Shipped};

use crate::{assert_errors, with_base};

#[test]
fn the_defaults() {
    let config = with_base("").unwrap();
    assert_eq!(config.scheduler.source, Shipped("role-order"));
    assert_eq!(config.limits.row_locks, 4096);
}

#[test]
fn a_library_is_relative_to_the_file_and_its_options_are_text() {
    let text = "[scheduler]\nlibrary = 'libmine.so'\noptions = { a = '1s', b = 2, c = true }";
    let mut scheduler = with_base(text).unwrap().scheduler;
    scheduler.options.sort();
    assert_eq!(scheduler.source, Library("/etc/tiergate/libmine.so".into()));
    let wanted = [("a", "1s"), ("b", "2"), ("c", "true")];
    assert_eq!(scheduler.options, wanted.map(|(key, value)| (key.into(), value.into())));
    assert_errors(
        with_base("[scheduler]\noptions.a = [1]"),
        &[("scheduler.options.a", "a string")],
    );
}

#[test]
fn reserves_must_leave_a_connection_in_every_pool() {
    let with_pool = |size: usize| {
        with_base(&format!(
            "[sites.small]\nurl = 'sqlite:a.db'\npool_size = {size}\n\
             [roles]\nnurse.reserve = 1\ndoctor.reserve = 2"
        ))
    };
    with_pool(4).unwrap();
    assert_errors(with_pool(3), &[("roles", "site \"small\" has pools of 3")]);
}
