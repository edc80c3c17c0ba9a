//! CRC32C. The `crc-fast` crate does the work, except for Ethernet-sized packets on x86-64. There it spends much of its
//! time joining its lanes, so this module uses pieces of fixed sizes, whose joining constants are known beforehand.
//! `cargo xtask bench crc` compares the two.

/// The CRC32C (Castagnoli) of `bytes`, as iSCSI and NVMe/TCP define it.
#[inline]
pub fn crc32c(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if x86::FASTER_LENGTHS.contains(&bytes.len())
        && let Some(sum) = x86::wide(bytes).or_else(|| x86::striped(bytes))
    {
        return sum;
    }
    crc_fast::crc32_iscsi(bytes)
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    /// At other lengths the library is as fast or faster.
    pub const FASTER_LENGTHS: std::ops::Range<usize> = 257..2048;
    /// In each step of a stripe the multiplier takes 48 bytes and the CRC unit 32, at the same time.
    const STEPS: usize = 9;
    const SUMMED: usize = 32 * STEPS - 32;
    const STRIPE: usize = SUMMED + 48 * STEPS;

    /// x to this power, modulo the polynomial, with its bits reversed.
    const fn power(exponent: usize) -> i64 {
        let mut value: u32 = 1 << 31;
        let mut step: usize = 0;
        while step < exponent {
            value = (value >> 1) ^ (0x82f6_3b78 * (value & 1));
            step += 1;
        }
        value as i64
    }

    /// The constants that fold the two halves of a vector forward by `bytes`.
    const fn fold_constants(bytes: usize) -> [i64; 2] {
        [power(8 * bytes + 31), power(8 * bytes - 33)]
    }

    #[target_feature(enable = "pclmulqdq")]
    fn fold(earlier: __m128i, [low, high]: [i64; 2], later: __m128i) -> __m128i {
        let by = _mm_set_epi64x(high, low);
        let moved = _mm_xor_si128(
            _mm_clmulepi64_si128::<0>(earlier, by),
            _mm_clmulepi64_si128::<0x11>(earlier, by),
        );
        _mm_xor_si128(moved, later)
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    fn stripe(mut sum: u64, bytes: &[u8; STRIPE]) -> u64 {
        let (words, _) = bytes[..SUMMED].as_chunks::<8>();
        let (vectors, _) = bytes[SUMMED..].as_chunks::<16>();
        let vector = |index: usize| {
            let bits = u128::from_le_bytes(vectors[index]);
            _mm_set_epi64x((bits >> 64) as i64, bits as i64)
        };
        let mut lanes = [vector(0), vector(1), vector(2)];
        for step in 1..STEPS {
            for (index, lane) in lanes.iter_mut().enumerate() {
                *lane = fold(*lane, const { fold_constants(48) }, vector(3 * step + index));
            }
            for word in &words[4 * step - 4..4 * step] {
                sum = _mm_crc32_u64(sum, u64::from_le_bytes(*word));
            }
        }
        let last = fold(
            lanes[0],
            const { fold_constants(32) },
            fold(lanes[1], const { fold_constants(16) }, lanes[2]),
        );
        let by = _mm_set_epi64x(0, const { power(8 * (STRIPE - SUMMED) - 33) });
        let moved = _mm_cvtsi128_si64(_mm_clmulepi64_si128::<0>(_mm_set_epi64x(0, sum as i64), by));
        _mm_crc32_u64(
            _mm_crc32_u64(0, _mm_cvtsi128_si64(last) as u64),
            (_mm_extract_epi64::<1>(last) ^ moved) as u64,
        )
    }

    /// Goes on from `sum` over the last few bytes.
    #[target_feature(enable = "sse4.2")]
    fn finish(sum: u64, rest: &[u8]) -> u32 {
        let (words, rest) = rest.as_chunks();
        let sum = words.iter().fold(sum, |sum, word| _mm_crc32_u64(sum, u64::from_le_bytes(*word)));
        !rest.iter().fold(sum as u32, |sum, byte| _mm_crc32_u8(sum, *byte))
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    fn sum_stripes(bytes: &[u8]) -> u32 {
        let (stripes, rest) = bytes.as_chunks();
        finish(stripes.iter().fold(u32::MAX.into(), |sum, bytes| stripe(sum, bytes)), rest)
    }

    /// None on a processor that lacks the instructions.
    pub fn striped(bytes: &[u8]) -> Option<u32> {
        let is_supported =
            is_x86_feature_detected!("sse4.2") && is_x86_feature_detected!("pclmulqdq");
        // SAFETY: the processor has both features.
        is_supported.then(|| unsafe { sum_stripes(bytes) })
    }

    /// As `fold`, on four vectors at once.
    #[target_feature(enable = "avx512f,vpclmulqdq")]
    fn fold_block(earlier: __m512i, [low, high]: [i64; 2], later: __m512i) -> __m512i {
        const XOR_OF_THREE: i32 = 0x96;
        let by = _mm512_broadcast_i32x4(_mm_set_epi64x(high, low));
        _mm512_ternarylogic_epi64::<XOR_OF_THREE>(
            _mm512_clmulepi64_epi128::<0>(earlier, by),
            _mm512_clmulepi64_epi128::<0x11>(earlier, by),
            later,
        )
    }

    #[target_feature(enable = "avx512f,vpclmulqdq,sse4.2,pclmulqdq")]
    fn sum_blocks(bytes: &[u8]) -> Option<u32> {
        // SAFETY: a block is as long as the vector, and this load needs no alignment.
        let load = |block: &[u8; 64]| unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
        let (blocks, rest) = bytes.as_chunks::<64>();
        let (rows, blocks) = blocks.as_chunks::<4>();
        let ([a, b, c, d], rows) = rows.split_first()?;
        let start = _mm512_set_epi64(0, 0, 0, 0, 0, 0, 0, u32::MAX.into());
        let mut lanes = [_mm512_xor_si512(load(a), start), load(b), load(c), load(d)];
        for row in rows {
            for (lane, block) in lanes.iter_mut().zip(row) {
                *lane = fold_block(*lane, const { fold_constants(256) }, load(block));
            }
        }
        let mut joined = fold_block(lanes[2], const { fold_constants(64) }, lanes[3]);
        joined = fold_block(lanes[1], const { fold_constants(128) }, joined);
        joined = fold_block(lanes[0], const { fold_constants(192) }, joined);
        for block in blocks {
            joined = fold_block(joined, const { fold_constants(64) }, load(block));
        }
        let mut last = _mm512_extracti32x4_epi32::<3>(joined);
        last = fold(_mm512_extracti32x4_epi32::<2>(joined), const { fold_constants(16) }, last);
        last = fold(_mm512_extracti32x4_epi32::<1>(joined), const { fold_constants(32) }, last);
        last = fold(_mm512_extracti32x4_epi32::<0>(joined), const { fold_constants(48) }, last);
        let half = _mm_crc32_u64(0, _mm_cvtsi128_si64(last) as u64);
        Some(finish(_mm_crc32_u64(half, _mm_extract_epi64::<1>(last) as u64), rest))
    }

    /// With AVX-512. None on a processor that lacks it, and for fewer than 256 bytes.
    pub fn wide(bytes: &[u8]) -> Option<u32> {
        let is_supported =
            is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("vpclmulqdq");
        // SAFETY: the processor has both features, which imply the others.
        is_supported.then(|| unsafe { sum_blocks(bytes) })?
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_agrees_with_the_library_at_every_length() {
        let bytes: Vec<u8> =
            (0..20_000u32).map(|index| (index.wrapping_mul(index) >> 7 ^ index) as u8).collect();
        for length in (0..3000).chain([8972, 16_383, 19_990]) {
            let piece = &bytes[length % 7..][..length];
            let expected = crc_fast::crc32_iscsi(piece);
            assert_eq!(super::crc32c(piece), expected, "{length}");
            // A processor that has AVX-512 would otherwise never try it.
            #[cfg(target_arch = "x86_64")]
            assert!(super::x86::striped(piece).is_none_or(|sum| sum == expected), "{length}");
        }
    }
}
