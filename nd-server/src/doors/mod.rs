//! The protocols that lead to the units.

pub mod classic;
pub mod nd;
pub(crate) mod rnbd;

use crate::door::Door;
use nd_base::Transport;

/// A transport that is listening.
pub(crate) struct Listening {
    pub transport: Transport,
    /// For people.
    pub address: String,
    /// 0 where it has none.
    pub port: u16,
    /// Each with the number of the group that is to run it.
    pub doors: Vec<(usize, Box<dyn Door>)>,
}
