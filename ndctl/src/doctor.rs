//! `ndctl doctor`: whether this machine is fit to serve, or to be a client. It only reads.

use crate::{name_conflict, output};
use anyhow::Result;
use nd_base::{Transport, human_size};
use nd_control::{Reply, Request, Status, images::Problem, images::SpaceState};
use nd_sys::privilege::{self, Capability};
use nix::sys::resource::{Resource, getrlimit};
use std::{fs, path::Path, process::ExitCode};

/// What one RDMA session pins, with the default settings.
const SESSION_MEMORY: u64 = 128 * (132 << 10);
const RDMA_TRANSPORTS: [Transport; 2] = [Transport::Rdma, Transport::NvmeRdma];

enum Verdict {
    Good(String),
    /// What is so, and what to do. nd works without it.
    Advice(String, String),
    Fault(String, String),
}

fn advice(finding: impl Into<String>, remedy: impl Into<String>) -> Verdict {
    Verdict::Advice(finding.into(), remedy.into())
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn names_in(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<String> =
        entries.map(|entry| entry.file_name().display().to_string()).collect();
    names.sort();
    names
}

fn server(status: Result<&Status, &String>) -> Verdict {
    let status: &Status = match status {
        Ok(status) => status,
        Err(problem) => return advice("no server answers", problem),
    };
    let offline = status.units.iter().find_map(|unit| Some((unit, unit.offline.as_ref()?)));
    if let Some((unit, why)) = offline {
        Verdict::Fault(format!("{} on {} is offline", unit.unit, unit.device), why.clone())
    } else if !status.serving {
        advice("it is off, so clients wait", "run `ndctl son`")
    } else if !status.activity.io_uring {
        advice(
            "it runs without io_uring, which is slower",
            "allow io_uring in its container, or set kernel.io_uring_disabled=0",
        )
    } else {
        Verdict::Good(format!("process {} is serving", status.pid))
    }
}

/// The disks' free room, and whatever keeps machines from their clones.
fn storage(status: &Status) -> Vec<Verdict> {
    let roomy = status.space.iter().filter(|disk| disk.state == SpaceState::Ok).map(|disk| {
        Verdict::Good(format!(
            "{} free of {} at {}",
            human_size(disk.free_bytes),
            human_size(disk.total_bytes),
            disk.path
        ))
    });
    let is_of_storage = |problem: &&Problem| {
        RDMA_TRANSPORTS.iter().all(|transport| finding_on(*transport, problem).is_none())
    };
    let problems = status.problems.iter().filter(is_of_storage);
    problems.map(|problem| verdict_on(problem, &problem.finding)).chain(roomy).collect()
}

fn verdict_on(problem: &Problem, finding: &str) -> Verdict {
    if problem.is_fault {
        Verdict::Fault(finding.into(), problem.remedy.clone())
    } else {
        advice(finding, &problem.remedy)
    }
}

/// None unless the problem is that transport's.
fn finding_on(transport: Transport, problem: &Problem) -> Option<&str> {
    problem.finding.strip_prefix(transport.name())?.strip_prefix(": ")
}

fn transport_problems(transport: Transport, status: Option<&Status>) -> Vec<Verdict> {
    let problems = status.iter().flat_map(|status| &status.problems);
    problems
        .filter_map(|problem| Some(verdict_on(problem, finding_on(transport, problem)?)))
        .collect()
}

fn privileges() -> Verdict {
    let needs = [
        (Capability::NetRaw, "raw IP and Suns"),
        (Capability::NetBindService, "DHCP and TFTP"),
        (Capability::SysAdmin, "local units and attaching"),
    ];
    let lacking: Vec<&str> = needs
        .into_iter()
        .filter(|(needed, _)| !privilege::has(*needed))
        .map(|(_, what)| what)
        .collect();
    match lacking[..] {
        [] => Verdict::Good("enough for everything".into()),
        _ => advice(
            format!("too few for {}", lacking.join("; ")),
            "start as root, with --user to give that up afterwards. TCP, UDP, NBD and NVMe/TCP need none",
        ),
    }
}

fn is_bound(protocol: &str, port: u16) -> bool {
    const LISTENING: &str = "0A";
    let sockets =
        read(format!("/proc/net/{protocol}")) + "\n" + &read(format!("/proc/net/{protocol}6"));
    let suffix: String = format!(":{port:04X}");
    sockets.lines().any(|line| {
        let words: Vec<&str> = line.split_whitespace().collect();
        let [_, local, _, state, ..] = words[..] else { return false };
        local.ends_with(&suffix) && (protocol == "udp" || state == LISTENING)
    })
}

fn ports(has_server: bool) -> Vec<Verdict> {
    let usual = [
        ("udp", 7077, "--udp"),
        ("tcp", 7077, "--tcp"),
        ("udp", 67, "--dhcp"),
        ("udp", 69, "--dhcp"),
        ("tcp", 7080, "--boot-port"),
        ("tcp", 10809, "--nbd"),
        ("tcp", 4420, "--nvme-tcp"),
        ("tcp", 7081, "--http"),
    ];
    let taken =
        usual.into_iter().filter(|(protocol, port, _)| !has_server && is_bound(protocol, *port));
    let verdicts: Vec<Verdict> = taken
        .map(|(protocol, port, flag)| {
            let finding = format!("{} port {port} is in use", protocol.to_uppercase());
            let remedy =
                format!("stop the program that `ss -lnp sport = :{port}` shows, or change {flag}");
            if flag == "--udp" {
                Verdict::Fault(finding, remedy)
            } else {
                Verdict::Advice(finding, remedy + ", if you want that service")
            }
        })
        .collect();
    let all_well = if has_server {
        "the server has those that it asked for"
    } else {
        "the usual ones are free"
    };
    if verdicts.is_empty() { vec![Verdict::Good(all_well.into())] } else { verdicts }
}

fn links() -> Vec<Verdict> {
    let is_up =
        |name: &String| name != "lo" && read(format!("/sys/class/net/{name}/carrier")) == "1";
    let verdict =
        |name: String| match read(format!("/sys/class/net/{name}/mtu")).parse().unwrap_or(0) {
            mtu @ ..1500 => advice(
                format!("{name} has {mtu}, which is too small for Suns and for some firmware"),
                format!("run `ip link set {name} mtu 1500`"),
            ),
            mtu @ 1500 => Verdict::Good(format!(
                "{name} has {mtu}; 9000 is faster, if every machine and switch has it"
            )),
            mtu => Verdict::Good(format!("{name} has {mtu}")),
        };
    let verdicts: Vec<Verdict> =
        names_in("/sys/class/net").into_iter().filter(is_up).map(verdict).collect();
    if verdicts.is_empty() {
        vec![advice("no interface has a link", "plug one in, and run `ip link set NAME up`")]
    } else {
        verdicts
    }
}

fn memlock() -> Verdict {
    match getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(_, hard)| hard) {
        _ if privilege::has(Capability::IpcLock) => Verdict::Good("this user has no limit".into()),
        limit if limit >= 64 * SESSION_MEMORY => {
            Verdict::Good("the limit allows at least 64 RDMA sessions".into())
        }
        limit => advice(
            format!(
                "the limit is {}, and each RDMA session pins {}",
                human_size(limit),
                human_size(SESSION_MEMORY)
            ),
            "for RDMA, set memlock to unlimited in /etc/security/limits.conf, or LimitMEMLOCK in the service",
        ),
    }
}

fn rdma() -> Verdict {
    let adapters = names_in("/sys/class/infiniband").join(", ");
    let has_library = |name: &str| {
        ["/usr/lib64".into(), "/usr/lib".into()]
            .into_iter()
            .chain(names_in("/usr/lib").iter().map(|folder| format!("/usr/lib/{folder}")))
            .any(|folder: String| Path::new(&folder).join(name).exists())
    };
    if adapters.is_empty() {
        advice(
            "there is no adapter, so clients use UDP",
            "load the adapter's driver, or for a trial run `rdma link add rxe0 type rxe netdev NAME`",
        )
    } else if !has_library("libibverbs.so.1")
        || !has_library("librdmacm.so.1")
        || names_in("/etc/libibverbs.d").is_empty()
    {
        advice(
            format!("{adapters} cannot be used without the libraries"),
            "install libibverbs1, librdmacm1 and ibverbs-providers",
        )
    } else if !Path::new("/dev/infiniband/rdma_cm").exists() {
        advice(
            format!("{adapters} cannot be used without the connection manager"),
            "run `modprobe rdma_ucm`",
        )
    } else {
        Verdict::Good(adapters)
    }
}

fn modules() -> Vec<Verdict> {
    let folder = Path::new("/lib/modules").join(read("/proc/sys/kernel/osrelease"));
    let known = read(folder.join("modules.dep")) + &read(folder.join("modules.builtin"));
    let has = |name: &&str| {
        Path::new("/sys/module").join(name).exists() || known.contains(&format!("/{name}.ko"))
    };
    let needs: [(&[&str], &str, &str); 2] = [
        (
            &["ublk_drv", "nbd"],
            "nd-client attach",
            "on a client, install a distribution's kernel. A server needs neither",
        ),
        (&["loop"], "local units", "install a distribution's kernel, or use --local-units off"),
    ];
    let verdict =
        |(names, purpose, remedy): (&[&str], &str, &str)| match names.iter().copied().find(has) {
            Some(name) => Verdict::Good(format!("{name}, for {purpose}")),
            None => advice(format!("there is no {}, for {purpose}", names.join(" or ")), remedy),
        };
    needs.map(verdict).into()
}

pub fn run(control: &Path) -> Result<ExitCode> {
    let status = match nd_control::ask(control, &Request::Status) {
        Ok(Reply::Status(status)) => Ok(*status),
        Ok(_) => Err("use the ndctl of the server's release".into()),
        Err(error) => Err(error.to_string()),
    };
    let name_conflict = name_conflict::find().map(|other| {
        advice(
            format!("{other:?} is another program called ndctl"),
            "run that one by its path, and the package's as nd-ctl",
        )
    });
    let checks = [
        ("server", vec![server(status.as_ref())]),
        ("storage", status.as_ref().map(storage).unwrap_or_default()),
        ("privileges", vec![privileges()]),
        ("ports", ports(status.is_ok())),
        ("MTU", links()),
        ("memlock", vec![memlock()]),
        ("RDMA", vec![rdma()]),
        ("RDMA", transport_problems(Transport::Rdma, status.as_ref().ok())),
        ("NVMe/RDMA", transport_problems(Transport::NvmeRdma, status.as_ref().ok())),
        ("kernel modules", modules()),
        ("name", name_conflict.into_iter().collect()),
    ];
    let mut code = ExitCode::SUCCESS;
    for (subject, verdict) in checks
        .iter()
        .flat_map(|(subject, verdicts)| verdicts.iter().map(move |verdict| (subject, verdict)))
    {
        let (mark, finding, remedy) = match verdict {
            Verdict::Good(finding) => ("ok", finding, None),
            Verdict::Advice(finding, remedy) => ("note", finding, Some(remedy)),
            Verdict::Fault(finding, remedy) => {
                code = ExitCode::FAILURE;
                ("FAULT", finding, Some(remedy))
            }
        };
        let remedy =
            remedy.map(|remedy| format!("       → {}\n", partition_table::printable(remedy)));
        output::print(&format!(
            "{mark:<6} {subject}: {}\n{}",
            partition_table::printable(finding),
            remedy.unwrap_or_default()
        ))?;
    }
    Ok(code)
}
