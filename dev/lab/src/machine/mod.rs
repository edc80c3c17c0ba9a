//! Describing an emulated machine, and starting QEMU for it.

mod tool_guest;

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::libc;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::cache::guest_turn;
use crate::process::spawn_with_death_signal;
use crate::quick::require_full_run;
use crate::shell::quote_for_qemu;
use crate::{Firmware, Guest, Kernel, Network, Process, Scratch, mac};

const FIXED_ARGUMENTS: &str = "console=ttyS0 loglevel=5 panic=-1 reboot=t mitigations=off \
    cryptomgr.notests nokaslr no_timer_check tsc=reliable rcupdate.rcu_expedited=1 init_on_alloc=0 \
    audit=0 nowatchdog lsm=capability acpi=noirq rodata=off noreplace-smp \
    norandmaps hardened_usercopy=off randomize_kstack_offset=off \
    initcall_blacklist=init_kprobe_trace,trace_eval_init,tracer_init_tracefs,slab_sysfs_init,\
    jent_mod_init,amd_pstate_init,btf_module_init,btf_vmlinux_init,bpf_tcp_ca_kfunc_init";

/// Puts the console on the serial port, and spares the emulator work that no test needs.
pub fn kernel_arguments() -> &'static str {
    static TEXT: OnceLock<String> = OnceLock::new();
    TEXT.get_or_init(|| format!("{FIXED_ARGUMENTS} tsc_early_khz={}", counter_khz()))
}

/// The frequency of this machine's time stamp counter, which a guest shares.
///
/// On a busy machine a guest fails to measure it, and falls back on a clock that
/// costs a system call and an emulated device at each reading.
fn counter_khz() -> u128 {
    let sample = || {
        // SAFETY: every x86-64 processor has the instruction.
        let read = || unsafe { std::arch::x86_64::_rdtsc() };
        let tries = (0..20).map(|_| (read(), Instant::now(), read()));
        tries.min_by_key(|(before, _, after)| after.wrapping_sub(*before)).expect("there are tries")
    };
    let (first, started, _) = sample();
    std::thread::sleep(Duration::from_millis(50));
    let (last, ended, _) = sample();
    u128::from(last - first) * 1_000_000 / (ended - started).as_nanos()
}

/// A machine that is yet to be started. See [`Guest::builder`].
#[derive(Clone)]
pub struct GuestBuilder {
    kernel: Kernel,
    nics: Vec<(Network, u8)>,
    rdma: bool,
    rnbd: bool,
    disks: Vec<PathBuf>,
    shared: Option<PathBuf>,
    memory_mib: u32,
    cpus: u32,
    firmware: Option<Firmware>,
    initramfs: Option<PathBuf>,
    kernel_arguments: String,
    qemu_arguments: Vec<String>,
}

impl Guest {
    /// A tool guest with Linux 6.12, one processor, 512 MiB and no NIC.
    pub fn builder() -> GuestBuilder {
        GuestBuilder::new()
    }
}

impl GuestBuilder {
    fn new() -> Self {
        Self {
            kernel: Kernel::default(),
            nics: Vec::new(),
            rdma: false,
            rnbd: false,
            disks: Vec::new(),
            shared: None,
            memory_mib: 512,
            cpus: 1,
            firmware: None,
            initramfs: None,
            kernel_arguments: kernel_arguments().to_owned(),
            qemu_arguments: Vec::new(),
        }
    }

    /// Chooses the kernel that QEMU starts.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Sets the size of its memory.
    pub fn memory_mib(self, memory_mib: u32) -> Self {
        Self { memory_mib, ..self }
    }

    /// Sets how many processors it has.
    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// Adds the next interface (`eth0`, ...), as machine `number` of `network`.
    pub fn nic(mut self, network: &Network, number: u8) -> Self {
        self.nics.push((network.clone(), number));
        self
    }

    /// Gives a tool guest soft-RoCE: `rxeN` on each `ethN`. With no NIC, `eth0` is a dummy with 192.0.2.1.
    pub fn rdma(self) -> Self {
        Self { rdma: true, ..self }
    }

    /// Like [`Self::rdma`], and loads the kernel's RNBD client. `modprobe rnbd-server` then loads its server.
    pub fn rnbd(self) -> Self {
        Self { rdma: true, rnbd: true, ..self }
    }

    /// Adds a raw image as the next disk (`/dev/vda`, ...). What the guest has not written back is lost with its power.
    pub fn disk(mut self, image: &Path) -> Self {
        self.disks.push(image.to_owned());
        self
    }

    /// Chooses a tool guest's [`Guest::shared`] folder, so that it can outlast the guest or serve several.
    pub fn share(self, folder: &Path) -> Self {
        Self { shared: Some(folder.to_owned()), ..self }
    }

    /// Boots this initramfs, and so makes a plain machine rather than a tool guest. See [`crate::AGENT`].
    pub fn initramfs(self, initramfs: &Path) -> Self {
        Self { initramfs: Some(initramfs.to_owned()), ..self }
    }

    /// Boots from the network, as [`crate::mac`] of the first NIC's number, with no kernel from QEMU.
    /// The kernel's command line is then the server's: give that [`kernel_arguments`] in `--boot-options`.
    pub fn firmware(self, firmware: Firmware) -> Self {
        Self { firmware: Some(firmware), ..self }
    }

    /// Adds to the kernel's command line.
    pub fn append(self, arguments: &str) -> Self {
        Self { kernel_arguments: format!("{} {arguments}", self.kernel_arguments), ..self }
    }

    /// Adds to QEMU's command line.
    pub fn qemu_args(mut self, arguments: &[&str]) -> Self {
        self.qemu_arguments.extend(arguments.iter().map(|&argument| argument.to_owned()));
        self
    }

    /// Starts the machine, and waits until it takes commands.
    #[track_caller]
    pub fn boot(&self) -> Guest {
        let guest = self.start();
        guest.wait_until_booted();
        guest
    }

    /// Starts the machine and returns at once, so that several can boot together. A reboot turns it off.
    pub fn start(&self) -> Guest {
        let scratch = Scratch::new();
        let shared = self.shared.clone().unwrap_or_else(|| scratch.join("shared"));
        let mut qemu = self.qemu(&scratch, &shared);
        let (line, far_end) = UnixStream::pair().expect("a socket pair");
        let socket = format!("socket,id=agent,fd={}", pass(&mut qemu, far_end.into()));
        qemu.args([
            "-no-reboot",
            "-serial",
            "stdio",
            "-chardev",
            &socket,
            "-serial",
            "chardev:agent",
        ]);
        let turn = guest_turn();
        let qemu = Process::start(&mut qemu, Stdio::piped());
        let networks: Vec<Network> = self.nics.iter().map(|(network, _)| network.clone()).collect();
        Guest::new(qemu, line, shared, (scratch, turn, networks))
    }

    /// Runs the machine with this process's terminal as its console, through reboots, until it goes
    /// off. Says whether QEMU ended well.
    pub fn run_on_terminal(&self) -> bool {
        let scratch = Scratch::new();
        let mut qemu = self.qemu(&scratch, &scratch.join("shared"));
        qemu.args(["-chardev", "stdio,id=console,mux=on,signal=off", "-serial", "chardev:console"]);
        spawn_with_death_signal(&mut qemu).wait().is_ok_and(|status| status.success())
    }

    fn qemu(&self, scratch: &Scratch, shared: &Path) -> Command {
        require_full_run("a guest");
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(["-accel", "tcg", "-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand"]);
        qemu.args(["-nodefaults", "-display", "none", "-machine", "pc,smm=off"]);
        qemu.args(["-m", &self.memory_mib.to_string(), "-smp", &self.cpus.to_string()]);
        if self.firmware.is_none() {
            qemu.arg("-kernel").arg(self.kernel.elf()).args(["-append", &self.kernel_arguments]);
        }
        if let Some(firmware) = self.firmware {
            firmware.install(&mut qemu, scratch);
        } else if let Some(initramfs) = &self.initramfs {
            qemu.arg("-initrd").arg(initramfs);
        } else {
            std::fs::create_dir_all(shared).expect("making the shared folder");
            qemu.arg("-initrd").arg(tool_guest::initramfs(self, scratch, shared));
            let export = "local,security_model=none,multidevs=remap";
            qemu.args(["-virtfs", &format!("{export},mount_tag=root,readonly=on,path=/")]);
            qemu.args([
                "-virtfs",
                &format!("{export},mount_tag=shared,path={}", quote_for_qemu(shared)),
            ]);
        }
        for (index, (network, number)) in self.nics.iter().enumerate() {
            let tap = pass(&mut qemu, network.open_tap(*number, libc::IFF_VNET_HDR).into());
            qemu.args(["-netdev", &format!("tap,id=net{index},fd={tap}")]);
            let boot =
                self.firmware.filter(|_| index == 0).map_or("romfile=", Firmware::nic_options);
            qemu.args([
                "-device",
                &format!("virtio-net-pci,netdev=net{index},mac={},{boot}", mac(*number)),
            ]);
        }
        for disk in &self.disks {
            qemu.args(["-drive", &format!("if=virtio,format=raw,file={}", quote_for_qemu(disk))]);
        }
        qemu.args(&self.qemu_arguments);
        qemu
    }
}

/// Hands `file` to the command's process alone, and returns its number there.
fn pass(command: &mut Command, file: OwnedFd) -> RawFd {
    use nix::fcntl::{FcntlArg, FdFlag, fcntl};
    let number = file.as_raw_fd();
    // SAFETY: the closure makes one system call and allocates nothing.
    unsafe {
        command.pre_exec(move || Ok(fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)?))
    };
    number
}
