//! `ndctl top`, the pages and the log.

use crate::{installation, shell, site};
use nd_lab::{Network, Run, Server, wait_until};
use nd_tests::{Exported, client};

/// It would run a script if it were not kept as text.
const AWKWARD: &str = "<img src=x onerror=alert(1)>'&.img";

#[test]
fn top_and_status_show_each_client() {
    let (_network, server, machine) = site(&[]);
    server.ndctl(&["version", "7"]);
    let mut load = client(&machine, "bench nd0 --seconds 600 --depth 1").start();
    wait_until("the load", || server.status()["transports"]["tcp"]["reads"].as_u64() > Some(0));
    let screen = server.ndctl(&["top", "--interval", "0.3"]);
    let row: Vec<&str> = screen.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(row[..4], ["192.0.2.2", "TCP", "7", "nd0"], "{screen}");
    assert!(
        row[8].parse::<u64>().unwrap() > 0 && row[9].parse::<f64>().is_ok() && row[10] == "ms",
        "{screen}"
    );
    load.kill();
    let _root = Exported::new(&machine, "", "nd0");
    let screen = server.ndctl(&["top", "--interval", "0.1"]);
    let status = server.ndctl(&["status"]);
    assert!(
        ["root attached", "LATENCY", "RESENT", "VERSION"]
            .iter()
            .all(|word| screen.contains(word) && status.contains(word))
    );
    let on_terminal = format!(
        "script -qec 'ndctl --control {} top --interval 0.1 --count 3' /dev/null",
        server.control_socket().display()
    );
    assert_eq!(
        shell(&machine, installation(), &on_terminal)
            .check()
            .matches("\x1b[HServing, version 7")
            .count(),
        3
    );
}

#[test]
fn refusals_are_logged_with_their_reasons_and_cannot_flood_the_log() {
    let (_network, server, machine) = site(&[]);
    shell(
        &machine,
        installation(),
        "for try in $(seq 60); do ! nd-client --server 192.0.2.1 read nd9; done",
    )
    .check();
    let line: &str = "TCP: 192.0.2.2: cannot open nd9, since the table gives it no such unit: add";
    let log: String = server.log();
    assert!((1..=2).contains(&log.matches(line).count()), "{log}");
    assert_eq!(server.status()["refusals"]["counts"]["TCP"], 60);
}

/// With `ND_SCREENSHOT=FILE` it also takes the README's picture.
#[test]
fn the_pages_show_the_server_to_its_own_machine_only() {
    installation();
    let network = Network::new();
    let host = network.host(1);
    let screenshot = std::env::var("ND_SCREENSHOT").ok();
    let mut server = Server::new(&host);
    let name = if screenshot.is_some() { "swap.img" } else { AWKWARD };
    for (name, size) in [("roots.img", 64 << 30), (name, 8 << 30), ("debian.img", 4 << 30)].iter() {
        drop(server.disk(name, *size));
    }
    let lines = |number: u8| {
        format!(
            "user 192.0.2.{number} 0 roots.img auto 16G -1\nuser 192.0.2.{number} 1 \"{name}\" auto 2G -1\n"
        )
    };
    server.args(&["--http", "on", "--dhcp", "proxy"]).start(&format!(
        "{}{}{}clone 192.0.2.8/29 0 ndp0 reset\nson\n",
        lines(2),
        lines(3),
        lines(4)
    ));
    server.ndctl(&["publish", "ndp0", "debian.img"]);
    let machines = [2, 3, 9].map(|number| network.host(number));
    let mut roots = machines.each_ref().map(|machine| Exported::new(machine, "", "nd0"));
    let get = |path: &str| {
        host.command("curl").args(["-sSf", &format!("http://127.0.0.1:7081{path}")]).check()
    };
    let mut turn = 0;
    let points = if screenshot.is_some() { 60 } else { 2 };
    wait_until("the plots", || {
        turn += 1;
        for (index, root) in roots.iter_mut().enumerate() {
            root.write(0, &vec![1; (1 + turn / 40 % 4) << 16]).unwrap();
            for _ in 0..(turn / 25 + index) % 7 {
                drop(root.read(0, 1 << 20).unwrap());
            }
        }
        get("/").split("points='").nth(1).unwrap().split('\'').next().unwrap().matches(',').count()
            >= points
    });

    let browse = |options: &str| {
        let script = format!(
            "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking \
             --disable-component-update --disable-sync --user-data-dir=profile {options} http://127.0.0.1:7081/"
        );
        shell(&host, server.folder().path(), &script).check()
    };
    for file in screenshot.iter() {
        drop(browse(&format!("--window-size=1200,900 --screenshot={file}")));
    }
    let page = browse("--dump-dom");
    assert_eq!(
        (
            page.matches("<polyline").count(),
            page.matches("<span class=\"open\"").count(),
            page.matches("<span class=\"idle\"").count()
        ),
        (3, 2, 4),
        "{page}"
    );
    assert!(
        page.contains("<td>192.0.2.9</td><td>TCP</td>")
            && page.contains("root attached")
            && page.contains("ndp0, generation 1")
    );
    assert!(
        !["<img", "<script", "src=\"", "//192", "http:", "url("]
            .iter()
            .any(|outside| page.contains(outside)),
        "{page}"
    );

    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&get("/status.json")).unwrap()["units"],
        server.status()["units"]
    );
    let parse =
        "import sys; from prometheus_client.parser import text_string_to_metric_families as parse
for family in parse(sys.stdin.read()):
    for sample in family.samples: print(sample.name, *sample.labels.values(), sample.value > 0)";
    let samples = host
        .command("/usr/bin/python3")
        .args(["-c", parse])
        .feed(get("/metrics").as_bytes())
        .success()
        .text();
    assert!(
        [
            "nd_serving True",
            "nd_written_bytes_total tcp True",
            "nd_unit_writes_total 192.0.2.9 nd0 True"
        ]
        .iter()
        .all(|line| samples.contains(line)),
        "{samples}"
    );

    let status_of = |from: &nd_lab::Host, options: &str| {
        from.sh(&format!("curl -s -o /dev/null -w '%{{http_code}}' {options} || true"))
    };
    assert_eq!(status_of(&host, "-X POST http://127.0.0.1:7081/"), "405");
    assert_eq!(status_of(&host, "-H 'Host: rebound.example' http://127.0.0.1:7081/"), "421");
    assert_eq!(status_of(&machines[0], "http://192.0.2.1:7081/"), "000");
    assert_eq!(
        ["boot.ipxe", "", "status.json", "metrics"]
            .map(|path| status_of(&machines[0], &format!("http://192.0.2.1:7080/{path}")) == "404"),
        [false, true, true, true]
    );
}
