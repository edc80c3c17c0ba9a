//! Long lists of names, shortened for a message.

const NAMED: usize = 5;

/// The first few, and how many more there are.
pub(super) fn some_of(mut names: Vec<String>) -> String {
    match names.split_off(NAMED.min(names.len())).len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}
