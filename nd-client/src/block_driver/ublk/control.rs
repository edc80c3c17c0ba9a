//! Making and removing ublk devices.

use super::Shape;
use io_uring::{IoUring, opcode, squeue, types};
use nd_base::{Errno, Geometry, Sectors};
use nix::{request_code_read, request_code_readwrite};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const COMMAND_SIZE: usize = 32;
const GET_DEV_INFO: u32 = request_code_read!(b'u', 0x02, COMMAND_SIZE) as u32;
const ADD_DEV: u32 = request_code_readwrite!(b'u', 0x04, COMMAND_SIZE) as u32;
const DEL_DEV: u32 = request_code_readwrite!(b'u', 0x05, COMMAND_SIZE) as u32;
const START_DEV: u32 = request_code_readwrite!(b'u', 0x06, COMMAND_SIZE) as u32;
const STOP_DEV: u32 = request_code_readwrite!(b'u', 0x07, COMMAND_SIZE) as u32;
const SET_PARAMS: u32 = request_code_readwrite!(b'u', 0x08, COMMAND_SIZE) as u32;
const START_RECOVERY: u32 = request_code_readwrite!(b'u', 0x10, COMMAND_SIZE) as u32;
const END_RECOVERY: u32 = request_code_readwrite!(b'u', 0x11, COMMAND_SIZE) as u32;
const GET_FEATURES: u32 = request_code_read!(b'u', 0x13, COMMAND_SIZE) as u32;
const DEL_DEV_ASYNC: u32 = request_code_read!(b'u', 0x14, COMMAND_SIZE) as u32;

/// `UBLK_F_CMD_IOCTL_ENCODE`, `USER_RECOVERY` and `USER_RECOVERY_REISSUE`: a device outlives its daemon, and gives the
/// next one the requests that were in flight. It is privileged, so the kernel never fails a request for its age.
const DEVICE_FLAGS: u64 = 1 << 6 | 1 << 3 | 1 << 4;
/// `UBLK_F_USER_COPY`, which every kernel has that tells its features.
const USER_COPY: u64 = 1 << 7;
/// If a daemon dies with every request in hand, the kernel notices only when one times out.
const TIMEOUT_MILLISECONDS: &str = "2000";
/// A device that waits for a daemon but will not start a recovery for this long is in one already.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(10);
/// Marks a device as ours, in the word that the kernel keeps for its server. The low byte is the unit's minor.
const MARK: u64 = u64::from_be_bytes(*b"ndclnt\x01\0");
const STATE_DEAD: u16 = 0;
const STATE_WAITING: u16 = 2;
const ANY_DEVICE: DeviceId = DeviceId(u32::MAX);
const NO_QUEUE: u16 = u16::MAX;

const PARAMS_BASIC: u32 = 1;
const PARAMS_DISCARD: u32 = 1 << 1;
const READ_ONLY: u32 = 1;
const VOLATILE_CACHE: u32 = 1 << 2;
const FUA: u32 = 1 << 3;

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct DeviceId(u32);

impl DeviceId {
    pub fn block_path(self) -> PathBuf {
        format!("/dev/ublkb{}", self.0).into()
    }

    pub(super) fn queue_path(self) -> PathBuf {
        format!("/dev/ublkc{}", self.0).into()
    }
}

/// `struct ublksrv_ctrl_dev_info`.
#[repr(C)]
#[derive(Default)]
struct DeviceInfo {
    queues: u16,
    depth: u16,
    state: u16,
    _pad0: u16,
    buffer_size: u32,
    id: u32,
    pid: i32,
    _pad1: u32,
    flags: u64,
    server_flags: u64,
    _rest: [u64; 3],
}

/// `struct ublk_params`, as far as its discard part.
#[repr(C)]
#[derive(Default)]
struct Params {
    length: u32,
    types: u32,
    attributes: u32,
    logical_shift: u8,
    physical_shift: u8,
    optimal_shift: u8,
    minimum_shift: u8,
    max_sectors: u32,
    _chunk_sectors: u32,
    sectors: u64,
    _boundary_mask: u64,
    _discard_alignment: u32,
    discard_granularity: u32,
    max_discard_sectors: u32,
    max_zero_sectors: u32,
    max_discard_segments: u16,
    _reserved: [u16; 3],
}

const _: () = assert!(size_of::<DeviceInfo>() == 64 && size_of::<Params>() == 64);

impl From<Geometry> for Params {
    fn from(geometry: Geometry) -> Self {
        let block = geometry.block_size;
        let preferred = block.max(4096);
        // Whole blocks, and few enough that the block layer's byte counts cannot overflow.
        let sectors =
            |bytes: u32| Sectors::within((bytes.min(1 << 30) / block * block).into()).0 as u32;
        let trims = !geometry.read_only && (geometry.max_discard > 0 || geometry.max_zero > 0);
        Self {
            length: size_of::<Self>() as u32,
            types: PARAMS_BASIC | if trims { PARAMS_DISCARD } else { 0 },
            attributes: if geometry.read_only { READ_ONLY } else { VOLATILE_CACHE | FUA },
            logical_shift: block.trailing_zeros() as u8,
            physical_shift: preferred.trailing_zeros() as u8,
            optimal_shift: preferred.trailing_zeros() as u8,
            minimum_shift: preferred.trailing_zeros() as u8,
            max_sectors: sectors(geometry.max_transfer),
            sectors: Sectors::within(geometry.size).0,
            discard_granularity: preferred,
            max_discard_sectors: sectors(geometry.max_discard),
            max_zero_sectors: sectors(geometry.max_zero),
            max_discard_segments: 1,
            ..Self::default()
        }
    }
}

/// The structures that the kernel may fill: integers only, so any bytes are a valid value.
trait Plain {}
impl Plain for () {}
impl Plain for u64 {}
impl Plain for DeviceInfo {}
impl Plain for Params {}

pub struct Control {
    file: File,
    ring: IoUring<squeue::Entry128>,
}

impl Control {
    pub const PATH: &str = "/dev/ublk-control";

    /// Fails where ublk is missing or older than Linux 6.5's, or io_uring is forbidden.
    pub fn open() -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(Self::PATH)?;
        let mut control = Self { file, ring: IoUring::builder().build(2)? };
        control.call(GET_FEATURES, ANY_DEVICE, &mut 0u64, 0)?;
        Ok(control)
    }

    /// The new device has no block node until it is started.
    pub fn add(
        &mut self,
        unit: nd_base::UnitName,
        geometry: Geometry,
        shape: Shape,
    ) -> io::Result<DeviceId> {
        let geometry =
            Geometry { max_transfer: geometry.max_transfer.min(shape.max_transfer), ..geometry };
        let mut info = DeviceInfo {
            queues: 1,
            depth: shape.depth,
            buffer_size: shape.max_transfer,
            id: ANY_DEVICE.0,
            flags: DEVICE_FLAGS | if shape.has_user_copy { USER_COPY } else { 0 },
            server_flags: MARK | u64::from(unit.minor()),
            ..DeviceInfo::default()
        };
        self.call(ADD_DEV, ANY_DEVICE, &mut info, 0)?;
        let device = DeviceId(info.id);
        if let Err(error) = self.call(SET_PARAMS, device, &mut Params::from(geometry), 0) {
            let _ = self.delete(device);
            return Err(error);
        }
        Ok(device)
    }

    /// Waits for another thread to serve the device's queue, and for its partition table to be read.
    pub fn start(&mut self, device: DeviceId) -> io::Result<()> {
        let op = if self.info(device)?.state == STATE_WAITING { END_RECOVERY } else { START_DEV };
        self.call(op, device, &mut (), std::process::id().into())?;
        let _ = fs::write(
            format!("/sys/block/ublkb{}/queue/io_timeout", device.0),
            TIMEOUT_MILLISECONDS,
        );
        Ok(())
    }

    fn info(&mut self, device: DeviceId) -> io::Result<DeviceInfo> {
        let mut info = DeviceInfo::default();
        self.call(GET_DEV_INFO, device, &mut info, 0)?;
        Ok(info)
    }

    /// As the kernel has it.
    pub fn shape(&mut self, device: DeviceId) -> io::Result<Shape> {
        let DeviceInfo { depth, buffer_size, flags, .. } = self.info(device)?;
        Ok(Shape { depth, max_transfer: buffer_size, has_user_copy: flags & USER_COPY != 0 })
    }

    /// None unless we made it for `unit`.
    fn state(&mut self, device: DeviceId, unit: nd_base::UnitName) -> Option<u16> {
        self.info(device)
            .ok()
            .filter(|info| info.server_flags == MARK | u64::from(unit.minor()))
            .map(|info| info.state)
    }

    pub fn is_alive(&mut self, device: DeviceId, unit: nd_base::UnitName) -> bool {
        self.state(device, unit).is_some_and(|state| state != STATE_DEAD)
    }

    /// Waits until the kernel has finished with the device's dead daemon. Serve its queue, and then call `start`.
    pub fn reclaim(&mut self, device: DeviceId) -> io::Result<()> {
        let mut waiting_since = None;
        loop {
            match self.call(START_RECOVERY, device, &mut (), 0) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    match self.info(device)?.state {
                        STATE_DEAD => return Err(error),
                        STATE_WAITING
                            if waiting_since.get_or_insert_with(Instant::now).elapsed()
                                > RECOVERY_TIMEOUT =>
                        {
                            return Ok(());
                        }
                        _ => std::thread::sleep(Duration::from_millis(20)),
                    }
                }
                outcome => return outcome,
            }
        }
    }

    /// Takes the block node away once the requests in flight have ended. The queue then finishes.
    pub fn stop(&mut self, device: DeviceId) -> io::Result<()> {
        self.call(STOP_DEV, device, &mut (), 0)
    }

    /// Before Linux 6.9, this waits until nothing has the device open.
    pub fn delete(&mut self, device: DeviceId) -> io::Result<()> {
        self.call(DEL_DEV_ASYNC, device, &mut (), 0)
            .or_else(|_| self.call(DEL_DEV, device, &mut (), 0))
    }

    /// Deletes the dead devices that a killed daemon left for `unit`.
    pub fn remove_stale(&mut self, unit: nd_base::UnitName) {
        for entry in fs::read_dir("/sys/class/ublk-char").into_iter().flatten().flatten() {
            if let Some(number) = entry.file_name().to_string_lossy().strip_prefix("ublkc")
                && let Ok(device) = number.parse().map(DeviceId)
                && self.state(device, unit) == Some(STATE_DEAD)
            {
                let _ = self.call(DEL_DEV_ASYNC, device, &mut (), 0);
            }
        }
    }

    fn call<T: Plain>(
        &mut self,
        op: u32,
        device: DeviceId,
        buffer: &mut T,
        data: u64,
    ) -> io::Result<()> {
        let mut command = [0; 80];
        command[..4].copy_from_slice(&device.0.to_ne_bytes());
        command[4..6].copy_from_slice(&NO_QUEUE.to_ne_bytes());
        command[6..8].copy_from_slice(&(size_of::<T>() as u16).to_ne_bytes());
        command[8..16].copy_from_slice(&(std::ptr::from_mut(buffer) as u64).to_ne_bytes());
        command[16..24].copy_from_slice(&data.to_ne_bytes());
        let entry =
            opcode::UringCmd80::new(types::Fd(self.file.as_raw_fd()), op).cmd(command).build();
        loop {
            // SAFETY: `buffer` is borrowed until the command has completed, since nothing else ends the wait below.
            unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)?;
            let result = loop {
                let _ = self.ring.submit_and_wait(1);
                if let Some(completion) = self.ring.completion().next() {
                    break completion.result();
                }
            };
            match result {
                0.. => return Ok(()),
                _ if -result == Errno::EINTR as i32 => {}
                _ => return Err(io::Error::from_raw_os_error(-result)),
            }
        }
    }
}
