//! The problem that any protocol on RDMA can have.

use nd_control::images::Problem;
use rtrs::verbs::Health;

/// Some while the listener cannot take connections.
pub(super) fn outage(health: &Health) -> Option<Problem> {
    let error = health.outage()?;
    Some(Problem::fault(
        format!("no connection can be made ({error})"),
        "see that `rdma link` shows the adapter, and that it has the address. The server keeps trying",
    ))
}
