//! The core itself holds a host to the name that the table gives its machine.

use super::*;
use crate::model::credentials::HostId;

fn layout_requiring(name: &str) -> Layout {
    let usual: Layout = layout(1, true, Some((0, 8)));
    let client = Client { host_nqn: Some(name.into()), ..usual.clients()[0].clone() };
    Layout::new(usual.stamp, true, vec![client], Default::default())
}

#[test]
fn a_host_with_another_name_is_refused_and_loses_what_it_has() {
    let host = |name: &str| Identity::Host(HostId::new(1, name));
    let mut rig = Rig::start_with(Instant::now(), Records::new(1), layout_requiring("a"));
    assert_eq!(rig.outcome(host("b"), Access::ReadOnly), Some(Err(Refusal::NoSuchUnit)));
    assert_eq!(rig.outcome(KERNEL, Access::ReadOnly), Some(Ok(8)), "it states no name");
    let handle: HandleId = rig.write(host("a"));
    assert_eq!(rig.fate(handle), Some(Ok(8)));
    rig.core.apply(layout_requiring("b"), None);
    assert_eq!(rig.fate(handle), Some(Err(Refusal::NoSuchUnit)));
}
