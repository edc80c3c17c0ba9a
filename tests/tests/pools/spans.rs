use crate::{MIB, Site, json};
use nd_base::{
    Access, Claim, Errno, Holder, Link, Refusal, Role, ServerState, Transport, UnitName,
};
use nd_lab::{Host, PATIENCE, Run, Server, address, wait_until};
use nd_sys::datagram::{Sharing, Socket};
use nd_tests::{Exported, client, random_bytes};
use pool::span::{GroupRequest, Operation};
use pool::{Command, Context, Dialer, Outcome, RpcClient};
use std::{net::SocketAddr, time::Instant};

const OFFER: &str = "user 192.0.2.11 1 disk.img 0 -1 -1 group\nson\n";

/// Server 0 holds the map. Each of the others offers `mebibytes`, and the first three are in use.
pub fn site(mebibytes: usize) -> Site {
    let mut site = Site::new(5, (2 + mebibytes) * MIB);
    for (index, server) in site.servers.iter_mut().enumerate() {
        server.start(if index == 0 { "son\n" } else { OFFER });
    }
    for number in 12..15 {
        span(&site, &format!("add-server 192.0.2.{number}"));
    }
    site
}

pub fn span(site: &Site, command: &str) -> String {
    site.servers[0].ndctl(&[vec!["span"], command.split(' ').collect()].concat())
}

pub fn route_queries(map_server: &Server) -> u64 {
    map_server.status()["spans"][0]["route_queries"].as_u64().unwrap()
}

pub fn free_mebibytes(site: &Site) -> Vec<u64> {
    json(&site.servers[0], "span show")["groups"]
        .as_array()
        .unwrap()
        .iter()
        .map(|group| group["free"].as_u64().unwrap() >> 20)
        .collect()
}

#[test]
fn a_warm_client_needs_no_map_server_and_follows_a_group_that_moves() {
    let mut site = site(4);
    span(&site, "create 192.0.2.2 0 12M");
    let mut unit = Exported::new(&site.machine, "", "nd0");
    let mut data = random_bytes(1, 12 * MIB);
    for at in (0..data.len()).step_by(384 << 10) {
        unit.write(at, &data[at..][..384 << 10]).unwrap();
    }
    assert_eq!(route_queries(&site.servers[0]), 3);
    assert!((1..4).all(|server| site.disk(server)[2 * MIB..] == data[(server - 1) * 4 * MIB..][..4 * MIB]));
    assert_eq!(site.servers[0].status()["transports"]["udp"]["written_bytes"], 0);

    site.servers[0].kill();
    data[4 * MIB - 512..][..1024].fill(7);
    unit.write(4 * MIB - 512, &[7; 1024]).unwrap();
    site.servers[2].restart();
    assert!(unit.read(0, data.len()).unwrap() == data && unit.flush().is_ok());
    site.servers[0].restart();

    site.servers[3].try_ndctl(&["-"], "clear\nson\n").success();
    site.servers[4].kill();
    site.servers[4].folder().write("disk.img", site.disk(3));
    site.servers[4].restart();
    span(&site, "add-server 192.0.2.15");
    assert!(unit.read(0, data.len()).unwrap() == data);
    assert!(
        span(&site, "remove-server 192.0.2.14").contains("no longer")
            && !span(&site, "show").contains("NOT CONFIRMED")
    );
}

#[test]
fn space_comes_back_zeroed_even_from_a_server_that_was_away() {
    let mut site = site(4);
    span(&site, "create 192.0.2.2 0 10M");
    site.write("", &[9; 10 * MIB]);
    let open = Exported::new(&site.machine, "", "nd0");
    for (command, cause) in [
        ("create 192.0.2.2 0 1M", "already"),
        ("create 192.0.2.2 1 3M", "it needs 3 MiB more, and the groups have 2 MiB free"),
        ("create 192.0.2.2 1 0", "must be larger"),
        ("grow 192.0.2.2 0 9M", "must be larger than 10 MiB"),
        ("grow 192.0.2.3 0 11M", "is not a spanned unit"),
        ("remove 192.0.2.2 0", "has nd0 open"),
        ("remove-server 192.0.2.12", "remove that unit first"),
        ("add-server 192.0.2.99", "does not answer"),
    ] {
        let refusal = site.servers[0]
            .try_ndctl(&[vec!["span"], command.split(' ').collect()].concat(), "")
            .failure();
        assert!(refusal.contains(cause), "{command}: {refusal}");
    }
    drop(open);
    site.servers[2].kill();
    assert!(span(&site, "remove 192.0.2.2 0 --force").contains("when its servers answer"));
    site.servers[0].restart();
    site.servers[1..4].iter_mut().for_each(Server::restart);
    wait_until("all the space to be free", || free_mebibytes(&site) == [4, 4, 4]);
    span(&site, "create 192.0.2.2 0 12M");
    assert!(site.read("", 12 * MIB) == vec![0; 12 * MIB]);
}

struct Dial(UnitName);

impl Dialer for Dial {
    fn dial(
        &mut self,
        server: SocketAddr,
        transport: Transport,
        _: Option<ServerState>,
    ) -> Option<Box<dyn Link>> {
        let config = nd_link::Config {
            transport,
            unit: self.0,
            access: Access::ReadWrite,
            addresses: vec![server],
            state: ServerState { udp_port: server.port(), ..ServerState::default() },
            key: None,
            buffer_size: 0,
        };
        let socket = Socket::udp(([0, 0, 0, 0], 0).into(), Sharing::Alone).unwrap();
        (transport == Transport::Udp)
            .then(|| Box::new(nd_link::NdLink::new(socket, config).unwrap()) as _)
    }
}

/// Opens `unit` on server 1, and asks it to free the spanned unit `id`.
fn try_to_free(
    from: &Host,
    unit: UnitName,
    role: Role,
    id: u64,
) -> Result<Option<Outcome>, Refusal> {
    from.enter(|| {
        let claim = Claim {
            holder: Holder { boot: 1, scope: 1 },
            attempt: 1,
            lineage: 1,
            resume: false,
            stamp: None,
            role,
        };
        let mut rpc = RpcClient::to(
            Context::new(Instant::now(), Box::new(Dial(unit)), unit, |_| {}).unwrap(),
            claim,
            (address(12), 7077).into(),
        );
        rpc.connect(PATIENCE);
        let ask = GroupRequest { group: None, operation: Operation::FreeRecord { unit: id } };
        rpc.refusal()
            .map_or_else(|| Ok(rpc.call(Command::GroupRequest, &ask.to_bytes()).outcome()), Err)
    })
}

#[test]
fn only_the_map_server_changes_a_group_and_only_its_client_opens_a_unit() {
    let mut site = site(4);
    span(&site, "create 192.0.2.2 0 12M");
    let map: serde_json::Value = serde_json::from_slice(
        &std::fs::read(site.servers[0].folder().join("state/spans.json")).unwrap(),
    )
    .unwrap();
    let id: u64 = map["units"].as_object().unwrap().keys().next().unwrap().parse().unwrap();
    let stranger: Host = site.network.host(3);
    for (from, unit, role) in [
        (&stranger, UnitName::ROOT, Role::Part(id)),
        (&site.machine, UnitName::SWAP, Role::Pooled),
        (&site.machine, UnitName::SWAP, Role::PeerRpc),
        (&site.hosts[2], UnitName::SWAP, Role::Pooled),
    ] {
        assert_eq!(try_to_free(from, unit, role, id), Err(Refusal::NoSuchUnit));
    }
    assert_eq!(
        try_to_free(&site.machine, UnitName::ROOT, Role::Part(id), id),
        Ok(Some(Outcome::AllFailed(Errno::EINVAL)))
    );
    assert!(
        client(&site.hosts[0], "--server 192.0.2.12 read nd1")
            .run()
            .failure()
            .contains("resource group")
    );
    assert!(!span(&site, "show").contains("NOT CONFIRMED"));
    // The map server's own audits would fence this open.
    site.servers[0].kill();
    assert_eq!(
        try_to_free(&site.hosts[0], UnitName::SWAP, Role::Pooled, id),
        Ok(Some(Outcome::AllSucceeded))
    );
    site.servers[0].restart();
    assert!(span(&site, "show").contains("NOT CONFIRMED"));
}
