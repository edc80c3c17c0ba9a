//! The settings of librbd that nd's promises depend on. A pool's or an image's override outranks the connection's own.

use std::ffi::CStr;

/// With a cache, a server that died would take acknowledged writes with it, and another could read old ones.
pub(super) const OWN: [(&CStr, &CStr); 4] = [
    (c"rbd_cache", c"false"),
    (c"rbd_plugins", c""),
    (c"rbd_blocklist_on_break_lock", c"true"),
    (c"client_mount_timeout", c"5"),
];

struct Rule {
    setting: &'static str,
    allows: fn(&str) -> bool,
    /// As a shell word.
    safe_value: &'static str,
    danger: &'static str,
}

const RULES: [Rule; 3] = [
    Rule {
        setting: "rbd_cache",
        allows: |value| parse_bool(value) == Some(false),
        safe_value: "false",
        danger: "acknowledges writes that Ceph does not have yet",
    },
    // The plugin is refused in any mode, since librbd reads the mode again whenever it takes the lock.
    Rule {
        setting: "rbd_plugins",
        allows: |value| !value.contains("pwl_cache"),
        safe_value: "''",
        danger: "can keep acknowledged writes on this server alone",
    },
    Rule {
        setting: "rbd_blocklist_on_break_lock",
        allows: |value| parse_bool(value) == Some(true),
        safe_value: "true",
        danger: "lets a stalled server write after another has taken over",
    },
];

/// An override is listed as it was typed, and Ceph takes a number for a truth value too.
fn parse_bool(value: &str) -> Option<bool> {
    let number: Option<i64> = value.parse().ok();
    value.to_ascii_lowercase().parse().ok().or(number.map(|number| number != 0))
}

/// An error gives the cause and a remedy. `image` is `POOL/IMAGE`.
pub(super) fn check(image: &str, settings: &[(String, String)]) -> Result<(), String> {
    for (name, value) in settings {
        let is_broken = |rule: &&Rule| rule.setting == name && !(rule.allows)(value);
        if let Some(Rule { safe_value, danger, .. }) = RULES.iter().find(is_broken) {
            return Err(format!(
                "rbd:{image} or its pool sets {name} to {value:?}, which {danger}: run `rbd config image set {image} {name} {safe_value}`"
            ));
        }
    }
    Ok(())
}

#[test]
fn only_values_that_are_known_to_be_safe_pass() {
    let passes = |name: &str, value: &str| check("rbd/a", &[(name.into(), value.into())]).is_ok();
    assert!(["false", "False", "0"].iter().all(|value| passes("rbd_cache", value)));
    assert!(!["true", "1", "2", "no", ""].iter().any(|value| passes("rbd_cache", value)));
    assert!(passes("rbd_plugins", "parent_cache"));
    assert!(!passes("rbd_plugins", "parent_cache,pwl_cache"));
}
