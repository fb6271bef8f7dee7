//! Numbers as people read them.

use crate::api::report::Diagram;

/// Three significant digits and a metric prefix: `999`, `1.20k`, `45.6M`.
pub(super) fn short(value: f64) -> String {
    let mut value = value;
    for prefix in ["", "k", "M", "G", "T", "P"] {
        let decimals = match value {
            _ if prefix.is_empty() && value.fract() == 0.0 => 0,
            ..9.995 => 2,
            ..99.95 => 1,
            _ => 0,
        };
        if value < 999.5 {
            return format!("{value:.decimals$}{prefix}");
        }
        value /= 1000.0;
    }
    format!("{value:.1}E")
}

/// A decimal integer of any length, in scientific notation once it is too long to take in.
pub(super) fn magnitude(digits: &str) -> String {
    match digits.parse::<f64>() {
        Ok(value) if digits.len() > 9 => format!("{value:.2e}"),
        _ => digits.into(),
    }
}

pub(super) fn memory(diagram: &Diagram) -> String {
    let [used, budget] = [diagram.bytes, diagram.budget_bytes].map(|n| bytesize::ByteSize(n).display().iec());
    format!("{used} of {budget}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_up_moves_to_the_next_prefix() {
        let cases = [
            (0.0, "0"),
            (0.5, "0.50"),
            (999.0, "999"),
            (999.6, "1.00k"),
            (9_996.0, "10.0k"),
            (999_600.0, "1.00M"),
            (u64::MAX as f64, "18.4E"),
        ];
        for (value, text) in cases {
            assert_eq!(short(value), text);
        }
    }
}
