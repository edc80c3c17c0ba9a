//! The rule of the table's `hostnqn` lines.

use super::credentials::{HostId, HostName};
use super::layout::{Client, Layout};
use super::request::{Identity, OpenRequest};
use nd_base::Refusal;

impl Client {
    /// Whether a host of this machine may call itself `name`.
    pub(crate) fn answers_to(&self, name: HostName) -> bool {
        self.host_nqn.as_deref().is_none_or(|required| HostName::of(required) == name)
    }
}

impl Layout {
    /// A host that states another name than the table gives its machine gets no unit.
    pub(crate) fn check_host_name(&self, request: &OpenRequest) -> Result<(), Refusal> {
        if let Identity::Host(HostId { name: Some(name), .. }) = request.identity
            && self.client_at(request.peer).is_some_and(|client| !client.answers_to(name))
        {
            return Err(Refusal::NoSuchUnit);
        }
        Ok(())
    }
}
