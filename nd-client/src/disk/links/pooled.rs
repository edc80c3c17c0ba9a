//! Units that live on several servers, as one link.

use super::rdma::RdmaLink;
use super::source::SourceChecked;
use crate::disk::engine::Fault;
use crate::disk::options::DiskOptions;
use crate::identity::{this_holder, uptime};
use crate::target::{Choice, Server, Target};
use crate::unit_spec::UnitSpec;
use anyhow::{Context as _, Result, bail};
use nd_base::{Access, Claim, Link, Refusal, Role, ServerState, Transport};
use pool::{
    Command, Context, Description, Dialer, Failover, Kind, PoolLink, RpcClient, mirror::Mirror,
    span::Span,
};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How long closing a mirrored unit may take. If it fails, the servers close the pool themselves.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

struct Dial {
    target: Target,
    spec: UnitSpec,
    options: DiskOptions,
    may_use_rdma: bool,
}

impl Dialer for Dial {
    fn dial(
        &mut self,
        address: SocketAddr,
        transport: Transport,
        state: Option<ServerState>,
    ) -> Option<Box<dyn Link>> {
        let state =
            state.unwrap_or(ServerState { udp_port: address.port(), ..ServerState::default() });
        let server = Server::new(&self.target, vec![address], Some(state));
        let is_fallback: bool = transport == Transport::Ip && self.target.transport != Choice::Ip;
        let is_spare: bool = is_fallback || !self.carries_data(transport);
        let window = if is_spare { self.options.spare_window } else { self.options.window };
        match transport {
            _ if !self.target.transport.uses(transport) => None,
            Transport::Rdma if !self.may_use_rdma => None,
            Transport::Rdma => {
                let link = RdmaLink::new(&server, &self.spec, self.options).ok()?;
                Some(Box::new(SourceChecked::new(link, &server, self.spec.unit, self.options)))
            }
            _ => {
                let link =
                    server.link(transport, self.spec.unit, self.options.access, window).ok()?;
                Some(Box::new(SourceChecked::new(link, &server, self.spec.unit, self.options)))
            }
        }
    }

    fn carries_data(&self, transport: Transport) -> bool {
        self.target.transport.carries_data_on(transport) || !self.may_use_rdma
    }
}

fn context(
    server: &Server,
    spec: &UnitSpec,
    options: DiskOptions,
    may_use_rdma: bool,
) -> Result<Context> {
    // A named path leads to one server only.
    let target = Target { paths: Vec::new(), ..server.target.clone() };
    let dial = Dial {
        may_use_rdma: may_use_rdma && target.secret.is_none(),
        target,
        spec: spec.clone(),
        options,
    };
    Ok(Context::new(Instant::now(), Box::new(dial), spec.unit, options.say)?)
}

/// A server that has no UDP is known by the usual port.
fn address_of(server: &Server) -> SocketAddr {
    let port = server.addresses.first().map(SocketAddr::port).filter(|port| *port != 0);
    SocketAddr::new(server.address(), port.unwrap_or(nd_proto::UDP_PORT))
}

/// Asks `server` how the unit is spread. It waits as long as the server's timeout allows.
pub fn describe(server: &Server, spec: &UnitSpec, options: DiskOptions) -> Result<Description> {
    if server.target.transport == Choice::Tcp {
        bail!("a unit that lives on several servers does not use TCP: leave out --transport tcp");
    }
    let options = DiskOptions { access: Access::ReadOnly, window: 0, spare_window: 0, ..options };
    let claim = Claim {
        holder: this_holder()?,
        attempt: uptime()?.as_nanos() as u64,
        lineage: 0,
        resume: false,
        stamp: None,
        role: Role::Pooled,
    };
    let mut client =
        RpcClient::to(context(server, spec, options, false)?, claim, address_of(server));
    let mut description = loop {
        let has_answered: bool =
            client.run(server.target.timeout.unwrap_or(Duration::MAX), |client| {
                client.is_connected()
                    || client.refusal().is_some_and(|refusal| refusal != Refusal::Offline)
            });
        if !has_answered {
            bail!(Fault::TimedOut);
        }
        if let Some(refusal) = client.refusal() {
            return Err(refusal.into());
        }
        if let Some(reply) = client.call(Command::Describe, &[]).reply(0) {
            break Description::parse(reply).context(
                "it is of a kind that this nd-client does not know: install a later nd-client",
            )?;
        } else if client.is_connected() {
            bail!("server {server} did not report which servers hold {spec}: see its log");
        }
    };
    match description.kind {
        Kind::Group => bail!("it is a resource group, which only `ndctl span` uses"),
        Kind::Span => description.servers[0] = Some(address_of(server)),
        // The gateway that was named, or that answered, is tried first.
        Kind::Gateway => {
            let named: SocketAddr = address_of(server);
            if let Some(place) =
                description.servers.iter().position(|gateway| *gateway == Some(named))
            {
                description.servers.swap(0, place);
            } else {
                description.servers[0].get_or_insert(named);
            }
        }
        Kind::Mirror => {}
    }
    Ok(description)
}

pub fn link(
    server: &Server,
    spec: &UnitSpec,
    options: DiskOptions,
    description: &Description,
) -> Result<Box<dyn Link>> {
    let context: Context = context(server, spec, options, true)?;
    let access: Access = options.access;
    if access == Access::Migration {
        bail!("a unit that lives on several servers has one writer: leave out --access migration");
    }
    Ok(match description.kind {
        Kind::Mirror => Box::new(
            PoolLink::new(context, |context| {
                Mirror::new(context, description, access, Role::Pooled)
            })
            .closing_within(CLOSE_TIMEOUT),
        ),
        Kind::Gateway => {
            Box::new(PoolLink::new(context, |context| Failover::new(context, description, access)))
        }
        Kind::Span | Kind::Group => Box::new(PoolLink::new(context, |context| {
            Span::new(context, description, address_of(server), access)
        })),
    })
}
