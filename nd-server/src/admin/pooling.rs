//! `ndctl pool` and `ndctl span`, with their clients' names looked up.

use super::Admin;
use nd_base::UnitName;
use nd_control::Reply;
use nd_control::pools::{PoolRequest, SpanRequest};
use nd_server::hold;
use partition_table::{ClientName, Machine, ThisMachine};
use std::net::IpAddr;

impl Admin {
    pub(super) fn answer_pool(
        &self,
        PoolRequest { action, unit }: PoolRequest,
    ) -> Result<Reply, String> {
        let named = |(client, unit): (String, UnitName)| {
            Ok::<_, String>((self.names_of(&self.layout(), &client)?.swap_remove(0), unit))
        };
        self.pools.command(action, unit.map(named).transpose()?)
    }

    /// Its name here, and its addresses.
    fn machine_called(&self, client: &str) -> Result<(String, Vec<IpAddr>), String> {
        let layout = self.layout();
        let name = self.names_of(&layout, client)?.swap_remove(0);
        let addresses = match (layout.client_named(&name), name.parse()?) {
            (Some(known), _) => known.addresses.clone(),
            (None, ClientName::Address(address)) => vec![address],
            (None, ClientName::Host(host)) => ThisMachine.addresses(&host),
            (None, ClientName::Mac(_)) => Vec::new(),
        };
        if addresses.is_empty() {
            Err(format!("{client} has no address: write that instead"))
        } else {
            Ok((name, addresses))
        }
    }

    pub(super) fn answer_span(&self, request: SpanRequest) -> Result<Reply, String> {
        let spans = &self.pools.spans;
        let done = match request {
            SpanRequest::Show => return spans.show().map(Reply::Spans),
            SpanRequest::AddServer(server) => spans.add_server(server),
            SpanRequest::RemoveServer(server) => spans.remove_server(server),
            SpanRequest::Create { client, unit, size } => {
                let ((name, addresses), layout) = (self.machine_called(&client)?, self.layout());
                if addresses
                    .iter()
                    .any(|address| layout.unit(layout.client_at(*address), unit).is_some())
                {
                    return Err(format!("{client} has {unit} already: choose another unit"));
                }
                spans.create(name, addresses, unit, size)
            }
            SpanRequest::Grow { client, unit, size } => {
                spans.grow(self.machine_called(&client)?, unit, size)
            }
            SpanRequest::Remove { client, unit, force } => {
                let machine = self.machine_called(&client)?;
                if !force
                    && self
                        .activity()
                        .open_units
                        .iter()
                        .any(|open| open.client == machine.0 && open.unit == unit.to_string())
                {
                    return Err(format!(
                        "{client} has {unit} open: detach it there, or add --force"
                    ));
                }
                spans.remove(&machine, unit)
            }
        };
        let mut keeper = hold(&self.keeper);
        self.lay_out_again(&mut keeper, &self.current());
        done.inspect(|done| tracing::info!("{}", partition_table::printable(done))).map(Reply::Said)
    }
}
