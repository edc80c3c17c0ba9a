//! `ndctl pool` and `ndctl span`, with their clients' names looked up.

use super::Admin;
use nd_base::UnitName;
use nd_control::Reply;
use nd_control::pools::{PoolAction, PoolRequest, SpanRequest};
use nd_sys::lock;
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
        match (action, unit.map(named).transpose()?) {
            (PoolAction::Replace, Some((client, unit))) => self.replace_leg(client, unit),
            (_, unit) => self.backends.pools.command(action, unit),
        }
    }

    /// Makes the leg a new one, and only then takes whichever disk its line now finds.
    fn replace_leg(&self, client: String, unit: UnitName) -> Result<Reply, String> {
        let table = self.current();
        let index: Option<usize> = table.resolved.find_client(&client.parse()?);
        let line =
            table.resolved.units.iter().find(|line| line.client == index && line.user.unit == unit);
        if let Some(owner) = line.and_then(|line| line.mismatch.as_ref()?.owner.as_ref()) {
            return Err(format!(
                "the line of {client}'s {unit} has found the disk that holds {owner}: correct the line, or run `ndctl accept {client} {}` to overwrite that disk",
                unit.number()
            ));
        }
        let reply: Reply =
            self.backends.pools.command(PoolAction::Replace, Some((client.clone(), unit)))?;
        // Accepting would settle who the client is instead, which this command does not name.
        let is_disputed =
            index.is_some_and(|index| !table.resolved.disputed_hosts(index).is_empty());
        let accepted = if is_disputed { Ok(None) } else { self.accept_unit(&client, unit) };
        // The leg may have been offline because its drive held other bytes.
        self.lay_out_again(&mut lock(&self.config), &self.current());
        Ok(match (reply, accepted) {
            (Reply::Said(done), Err(problem)) => {
                Reply::Said(partition_table::printable(&format!("{done}, but {problem}")))
            }
            (reply, _) => reply,
        })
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
            Err(format!("{client} does not resolve to an address: give its address instead"))
        } else {
            Ok((name, addresses))
        }
    }

    /// As `machine_called`, for one that is to be given `unit`.
    fn machine_lacking(
        &self,
        client: &str,
        unit: UnitName,
    ) -> Result<(String, Vec<IpAddr>), String> {
        let (name, addresses) = self.machine_called(client)?;
        let layout = self.layout();
        if addresses.iter().any(|address| layout.unit(layout.client_at(*address), unit).is_some()) {
            return Err(format!("{client} has {unit} already: choose another unit"));
        }
        Ok((name, addresses))
    }

    fn check_closed(&self, client: &str, unit: UnitName, force: bool) -> Result<(), String> {
        let open_units = self.activity().open_units;
        if !force
            && open_units.iter().any(|open| open.client == client && open.unit == unit.to_string())
        {
            return Err(format!("{client} has {unit} open: detach it there, or add --force"));
        }
        Ok(())
    }

    /// Serves the spanned units as they now are, if the map has changed by itself.
    pub fn review_spans(&self) {
        if self.backends.pools.spans.needs_layout() {
            self.lay_out_again(&mut lock(&self.config), &self.current());
        }
    }

    pub(super) fn answer_span(&self, request: SpanRequest) -> Result<Reply, String> {
        let spans = &self.backends.pools.spans;
        let done = match request {
            SpanRequest::Show => {
                let overview = spans.show();
                self.review_spans();
                return overview.map(Reply::Spans);
            }
            SpanRequest::AddServer(server) => spans.add_server(server),
            SpanRequest::RemoveServer(server) => spans.remove_server(server),
            SpanRequest::Create { client, unit, size } => {
                let (name, addresses) = self.machine_lacking(&client, unit)?;
                spans.create(name, addresses, unit, size)
            }
            SpanRequest::Accept(server) => spans.accept(server),
            SpanRequest::Move { client, unit, to, force } => {
                let machine = self.machine_called(&client)?;
                self.check_closed(&machine.0, unit, force)?;
                spans.reassign(&machine, unit, self.machine_lacking(&to, unit)?)
            }
            SpanRequest::Grow { client, unit, size } => {
                spans.grow(self.machine_called(&client)?, unit, size)
            }
            SpanRequest::Remove { client, unit, force } => {
                let machine = self.machine_called(&client)?;
                self.check_closed(&machine.0, unit, force)?;
                spans.remove(&machine, unit)
            }
        };
        self.lay_out_again(&mut lock(&self.config), &self.current());
        let done: String = done?;
        tracing::info!("{}", partition_table::printable(&done));
        Ok(Reply::Said(done))
    }
}
