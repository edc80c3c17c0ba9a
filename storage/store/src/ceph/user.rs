//! Which Ceph user this process is.

use std::env;
use std::sync::OnceLock;

static CHOSEN: OnceLock<String> = OnceLock::new();

/// Names the user, ahead of `ND_CEPH_USER` and `CEPH_ARGS`. Only the first call counts.
pub fn set_user(name: &str) {
    CHOSEN.get_or_init(|| name.into());
}

/// Without `client.`, as librados wants it.
pub(super) fn id() -> String {
    let own: Option<String> = CHOSEN.get().cloned().or_else(|| env::var("ND_CEPH_USER").ok());
    choose(&own.unwrap_or_default(), &env::var("CEPH_ARGS").unwrap_or_default()).into()
}

/// librados takes every other option from `CEPH_ARGS`, but ignores those that name the user.
fn choose<'a>(own: &'a str, ceph_args: &'a str) -> &'a str {
    let name: &str = match own.trim() {
        "" => named_in(ceph_args).unwrap_or("admin"),
        own => named_in(own).unwrap_or(own),
    };
    name.strip_prefix("client.").unwrap_or(name)
}

/// The last one counts, as in Ceph's own tools.
fn named_in(arguments: &str) -> Option<&str> {
    let is_option = |word: &str| matches!(word, "--id" | "--user" | "--name" | "-n");
    let mut words = arguments.split_whitespace();
    let mut name: Option<&str> = None;
    while let Some(word) = words.next() {
        match word.split_once('=') {
            Some((option, value)) if is_option(option) => name = Some(value),
            None if is_option(word) => name = words.next().or(name),
            _ => {}
        }
    }
    name
}

#[test]
fn a_user_is_named_in_any_of_cephs_ways() {
    for own in ["nd", "client.nd", " nd ", "--id nd", "--name=client.nd"] {
        assert_eq!(choose(own, "--id other"), "nd", "{own}");
    }
    for arguments in ["--id nd", "--id=client.nd", "-n client.nd -k /k", "--id a --user nd --id"] {
        assert_eq!(choose("", arguments), "nd", "{arguments}");
    }
    assert_eq!(choose("", "--keyring /k"), "admin");
    assert_eq!(choose("client.rack.1", ""), "rack.1");
}
