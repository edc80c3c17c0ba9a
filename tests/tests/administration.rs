//! ndctl against a running nd-server, and how the server starts and ends.

use nd_lab::{Host, Network, Run, Scratch, Server, Signal, program, wait_until};
use serde_json::{Value, json};
use std::{fs, os::unix::fs::PermissionsExt, process::Command};

const CHAIN: &str =
    "version 1\nuser 192.0.2.2 0 disk.img 0 2048 0\nuser 192.0.2.3 0 disk.img -1 2048 1\nson\n";

fn serve(table: &str) -> (Server, Host) {
    let host = Network::new().host(1);
    let mut server = Server::new(&host);
    server.disk("disk.img", 8 << 20);
    server.start(table);
    (server, host)
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[track_caller]
fn ndctl(server: &Server, line: &str) -> String {
    server.ndctl(&words(line))
}

/// Insists that the command fails with `sentence` and changes nothing.
#[track_caller]
fn refused(server: &Server, line: &str, input: &str, sentence: &str) {
    let before = ndctl(server, "dump");
    let outcome = server.try_ndctl(&words(line), input);
    assert!(outcome.status == 1 && outcome.stderr.contains(sentence), "{outcome:?}");
    assert_eq!(ndctl(server, "dump"), before);
}

/// One field of every unit.
fn column(server: &Server, field: &str) -> Value {
    server.status()["units"].as_array().unwrap().iter().map(|unit| unit[field].clone()).collect()
}

fn online(server: &Server) -> Vec<bool> {
    column(server, "offline").as_array().unwrap().iter().map(Value::is_null).collect()
}

/// Gives `command` a table, state folder and socket in `folder`.
fn in_folder(mut command: Command, folder: &Scratch, flags: &str) -> Command {
    command
        .current_dir(folder.path())
        .args(words("--table nd.local --state-dir state --control control --local-units off"));
    command.args(words(flags));
    command
}

#[track_caller]
fn fails_to_start(command: Command, folder: &Scratch, flags: &str, status: i32, sentence: &str) {
    let outcome = in_folder(command, folder, flags).run();
    assert!(outcome.status == status && outcome.stderr.contains(sentence), "{outcome:?}");
}

#[test]
fn commands_apply_at_once_and_outlast_a_crash() {
    let (mut server, _host) = serve(CHAIN);
    assert_eq!(server.status()["differs_from_file"], false);
    let image = server.disk("my pub.img", 1 << 20);
    ndctl(&server, "user 192.0.2.3 1 disk.img -1 1M -1 2 sync");
    server.ndctl(&["user", "0", "0", "my pub.img", "0", "-1", "-1"]);
    ndctl(&server, "user 192.0.2.2 1 disk.img auto 8 -1");
    ndctl(&server, "ether 192.0.2.2 8:0:20:1:1:a3");
    ndctl(&server, "alias 192.0.2.2 2001:db8::2");
    ndctl(&server, "version 2");
    ndctl(&server, "soff");
    let disk = server.folder().join("disk.img").display().to_string();
    let image = image.display();
    let dump = format!(
        "clear\nversion 2\nuser 192.0.2.2 0 {disk} 0 2048 0\nuser 192.0.2.3 0 {disk} 2048 2048 1\n\
         user 192.0.2.3 1 {disk} 4096 2048 -1 2 sync\nuser 0 0 \"{image}\" 0 -1 -1\n\
         user 192.0.2.2 1 {disk} 6144 8 -1\nether 192.0.2.2 08:00:20:01:01:a3\nalias 192.0.2.2 2001:db8::2\nsoff\n"
    );
    assert_eq!((ndctl(&server, "version"), ndctl(&server, "dump")), ("2\n".into(), dump.clone()));

    server.restart();
    let status = server.status();
    assert_eq!(
        [&status["serving"], &status["era"], &status["differs_from_file"]],
        [&json!(false), &json!(1), &json!(true)]
    );
    assert_eq!(ndctl(&server, "dump"), dump);
    assert!(ndctl(&server, "status").contains("differs from the file"));
    server.folder().write("nd.local", dump);
    assert_eq!(server.status()["differs_from_file"], false);

    ndctl(&server, "son");
    assert_eq!(server.status()["serving"], true);
    ndctl(&server, "clear");
    assert_eq!(ndctl(&server, "dump"), "clear\nversion 2\nsoff\n");
}

#[test]
fn a_change_applies_whole_or_not_at_all() {
    let (server, _host) = serve(CHAIN);
    let good = "version 2\nuser 192.0.2.4 0 disk.img 4096 8 -1\n";
    refused(
        &server,
        "-",
        &format!("{good}user 192.0.2.4 1 disk.img 2000 8 -1"),
        "input:3: nd1 of 192.0.2.4: sectors",
    );
    refused(&server, "-", &format!("{good}sun"), "input:3: \"sun\" is not a command");
    refused(&server, "user 192.0.2.4 0 disk.img 8M 8 -1", "", "past the end");
    refused(
        &server,
        "user 192.0.2.4 0 gone.img 0 8 -1",
        "",
        "gone.img does not exist: correct the path",
    );
    refused(&server, "alias 192.0.2.2 192.0.2.3", "", "would move");

    server.folder().write("nd.local", "");
    refused(&server, "reload", "", "it has no commands");

    let draft = server.folder().join("state/table.json.new");
    fs::create_dir(&draft).unwrap();
    refused(&server, "-", good, "cannot store the table");
    fs::remove_dir(&draft).unwrap();
    server.try_ndctl(&["-"], good).success();
    assert_eq!(column(&server, "offset"), json!([0, 2048, 4096]));
}

#[test]
fn units_move_only_with_the_version() {
    let (mut server, _host) = serve(CHAIN);
    let grown = CHAIN.replace("0 2048 0", "0 3072 0");
    server.folder().write("nd.local", &grown);
    refused(&server, "reload", "", "nd.local:3: nd0 of 192.0.2.3: it would move");
    refused(&server, "user 192.0.2.2 0 disk.img 0 1024 0", "", "would shrink");
    server.restart();
    assert!(server.log().contains("serving the stored table instead"), "{}", server.log());
    assert_eq!(column(&server, "offset"), json!([0, 2048]));

    // Removing a unit does not make the server forget where it was.
    server.try_ndctl(&["-"], "clear\nson").success();
    refused(&server, "user 192.0.2.3 0 disk.img 4096 2048 1", "", "would move");
    ndctl(&server, "soff");
    ndctl(&server, "user 192.0.2.3 0 disk.img 4096 2048 1");
    server.restart();
    refused(&server, "son", "", "raise the version with it (`version 2`)");
    ndctl(&server, "version 2");
    ndctl(&server, "son");

    server.folder().write("nd.local", grown.replace("version 1", "version 3"));
    server.signal(Signal::SIGHUP);
    wait_until("the reload", || column(&server, "offset") == json!([0, 3072]));
}

#[test]
fn the_version_goes_back_only_on_purpose() {
    let (mut server, _host) = serve(CHAIN);
    assert!(server.try_ndctl(&["version", "17"], "").success().stderr.contains("same low 4 bits"));
    assert!(server.try_ndctl(&["reload"], "").success().stderr.contains("the version stays 17"));
    server.try_ndctl(&["-"], CHAIN).success();
    server.start(&format!("{CHAIN}user 0 0 disk.img 4096 8 -1\n"));
    assert_eq!((ndctl(&server, "version"), online(&server).len()), ("17\n".into(), 3));
    ndctl(&server, "version 1");
    assert_eq!([&server.status()["version"], &server.status()["era"]], [1, 2]);
}

#[test]
fn a_missing_disk_takes_only_its_own_units_offline() {
    let (mut server, _host) =
        serve("user 192.0.2.2 0 late.img 0 2048 -1\nuser 192.0.2.3 0 disk.img -1 8 -1\nson\n");
    assert!(server.log().contains("late.img does not exist: correct the path"), "{}", server.log());
    assert_eq!((online(&server), column(&server, "offset")), (vec![false, true], json!([0, 2048])));
    ndctl(&server, "user 192.0.2.4 0 disk.img 0 8 -1");
    server.restart();
    assert!(ndctl(&server, "status").contains("nd0 of 192.0.2.2 is offline"));
    server.disk("late.img", 1 << 20);
    wait_until("the unit to come online", || online(&server) == [true; 3]);

    // A disk that is open does not need its name.
    fs::remove_file(server.folder().join("late.img")).unwrap();
    ndctl(&server, "user 192.0.2.4 1 disk.img 8 8 -1");
    assert_eq!(online(&server), [true; 4]);
}

#[test]
fn a_client_comes_online_when_its_name_resolves() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    folder.disk("disk.img", 1 << 20);
    folder
        .write("nd.local", "user bill 0 disk.img 0 8 -1\nuser 192.0.2.3 0 disk.img -1 8 -1\nson\n");
    folder.write("nsswitch.conf", "hosts: files\n");
    let hosts = folder.write("hosts", "");
    let mut shell = host.command("sh");
    let script = "for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done; exec \"$0\" \"$@\"";
    shell.args(["-ec", script]).arg(program("nd-server"));
    let mut server = in_folder(shell, &folder, "").start();
    server.wait_for_output("nd0 of bill is offline: the host name bill does not resolve");
    server.wait_for_output("units=2 offline=1");
    fs::write(hosts, "192.0.2.2 bill\n").unwrap();
    server.wait_for_output("nd0 of bill is online");
}

#[test]
fn two_servers_share_no_state_socket_port_or_sector() {
    let (first, host) = serve(CHAIN);
    let other = Network::new().host(1);
    let folder = Scratch::new();
    let disk = first.folder().join("disk.img");
    folder.write("nd.local", format!("user 192.0.2.2 0 {} 4095 8 -1\nson\n", disk.display()));
    let rival = |host: &Host, flags: &str, sentence| {
        fails_to_start(host.command(program("nd-server")), &folder, flags, 1, sentence);
    };
    rival(
        &other,
        &format!("--state-dir {}", first.folder().join("state").display()),
        "choose another with --state-dir",
    );
    rival(
        &other,
        &format!("--control {}", first.control_socket().display()),
        "choose another socket with --control",
    );
    rival(&other, "", "another nd-server is serving some of sectors 4095 to 4102");

    // The first gives up a unit, and with it the lock.
    first.try_ndctl(&["-"], "clear\nuser 192.0.2.2 0 disk.img 0 2048 0\nson").success();
    rival(&host, "", "--udp");
    assert!(!folder.join("state/table.json").exists());
    let mut second = in_folder(other.command(program("nd-server")), &folder, "").start();
    second.wait_for_output("ready, with");
    refused(&first, "user 192.0.2.4 0 disk.img 4100 8 -1", "", "another nd-server");
}

#[test]
fn a_start_that_fails_says_what_to_do() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    let fails = |flags, status, sentence| {
        fails_to_start(host.command(program("nd-server")), &folder, flags, status, sentence);
    };
    fails("--tabel x", 2, "--table");
    fails("--udp 7077", 2, "write an address and a port");
    fails("--threads 0", 2, "write a number from 1");
    fails("--config nd.toml", 1, "with --config");
    fails("", 1, "correct the path, or write a table there");
    folder.disk("disk.img", 8 << 20);
    folder.write("nd.local", CHAIN.replace("-1 2048", "2047 2048"));
    fails(
        "--daemon",
        1,
        "nd.local:3: nd0 of 192.0.2.3: sectors 2047 to 4094 of disk.img overlap nd0 of 192.0.2.2",
    );
    folder.write("nd.local", CHAIN);
    fails("--interface eth9", 1, "eth9");
    folder.write("state/table.json", "{\"format\": 1, \"sta");
    fails("", 1, "is damaged");
    folder.write("state/table.json", "{\"format\": 2}");
    fails("", 1, "run the nd-server that wrote it");
}

#[test]
fn a_missing_privilege_says_what_to_do() {
    let (server, host) = serve(CHAIN);
    let folder = Scratch::new();
    let nobody = |host: &Host, name| {
        // A file that this process wrote could still be open in another test's child, and then would not run.
        Command::new("cp").arg(program(name)).arg(folder.join(name)).check();
        host.unprivileged(folder.join(name))
    };
    let errors = nobody(&host, "ndctl")
        .env("ND_CONTROL", server.control_socket())
        .arg("soff")
        .run()
        .failure();
    assert!(errors.contains("run ndctl as root, or in the server's --control-group"), "{errors}");

    let host = Network::new().host(1);
    folder.disk("disk.img", 8 << 20);
    folder.write("nd.local", CHAIN);
    fails_to_start(
        nobody(&host, "nd-server"),
        &folder,
        "",
        1,
        "one that this user may write, with --state-dir",
    );
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
    fails_to_start(nobody(&host, "nd-server"), &folder, "--ip on", 1, "CAP_NET_RAW");

    // With no flag at all, both programs agree on an ordinary user's folders.
    folder.write(".config/nd/nd.toml", "table = '../../nd.local'");
    let at_home = |name| {
        let mut command = nobody(&host, name);
        command.env_clear().env("HOME", folder.path());
        command
    };
    let mut running = at_home("nd-server").start();
    running.wait_for_output("ready, with");
    let status = at_home("ndctl").arg("status").check();
    assert!(
        status.contains("run nd-server as root, or give its user access to the device"),
        "{status}"
    );
}

#[test]
fn a_daemon_returns_when_ready_and_ends_cleanly() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    folder.disk("disk.img", 8 << 20);
    folder.write("nd.local", CHAIN);
    folder.write("nd.toml", "daemon = true\nthreads = 1\nip = 'off'\nrdma = 'off'\n");
    in_folder(host.command(program("nd-server")), &folder, "--config nd.toml").check();
    let status = host
        .command(program("ndctl"))
        .env("ND_CONTROL", folder.join("control"))
        .args(["status", "--json"])
        .check();
    let status: Value = serde_json::from_str(&status).unwrap();
    let transports: Vec<_> = status["transports"].as_object().unwrap().keys().collect();
    assert_eq!(
        (&status["threads"], transports),
        (&json!(1), vec![&"tcp".to_owned(), &"udp".to_owned()])
    );
    let pid_file = folder.join("state/nd-server.pid");
    assert_eq!(fs::read_to_string(&pid_file).unwrap(), format!("{}\n", status["pid"]));

    host.sh(&format!("kill {}", status["pid"]));
    wait_until("the daemon to end", || !pid_file.exists());
    assert!(!folder.join("control").exists());
    assert!(
        fs::read_to_string(folder.join("state/nd-server.log"))
            .unwrap()
            .contains("ending on SIGTERM")
    );
}

#[test]
fn a_loop_device_is_known_to_be_its_files_bytes() {
    let host = Network::new().host(1);
    let folder = Scratch::new();
    folder.disk("disk.img", 8 << 20);
    // The mount owns the loop device, so both go with the shell.
    let script = "mke2fs -q -E offset=1048576 disk.img 2M; mkdir mnt; mount -o loop,offset=1M,sizelimit=2M disk.img mnt
        printf '%s\\n' 'user 192.0.2.2 0 disk.img 0 1M -1' 'user 192.0.2.2 1 disk.img 2M 8 -1' \\
            \"user 0 0 $(findmnt -no SOURCE mnt) 2048 8 -1\" > nd.local
        \"$0\" check nd.local";
    let errors = host
        .command("sh")
        .current_dir(folder.path())
        .args(["-ec", script])
        .arg(program("ndctl"))
        .run()
        .failure();
    let lines: Vec<_> = errors.lines().collect();
    assert!(
        lines.len() == 3
            && lines[0].contains(":2: nd1 of 192.0.2.2: its bytes of disk.img are mounted on"),
        "{errors}"
    );
    assert!(
        lines[1].contains(":3: ndp0: ") && lines[1].contains("overlap nd1 of 192.0.2.2"),
        "{errors}"
    );
}
