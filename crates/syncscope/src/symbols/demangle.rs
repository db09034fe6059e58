use cpp_demangle::{DemangleOptions, Symbol};

pub fn is_mangled(name: &str) -> bool {
    name.starts_with("_Z") || name.starts_with("_R")
}

/// The name as its source has it: without parameters, hashes or a compiler's suffixes.
pub fn readable(symbol: &str) -> String {
    let plain = symbol
        .split(['.', '@'])
        .next()
        .filter(|name| !name.is_empty())
        .unwrap_or(symbol);
    rust(symbol)
        .or_else(|| cpp(plain))
        .unwrap_or_else(|| plain.into())
}

/// Rust's older scheme looks like C++'s, but ends in a hash.
fn rust(symbol: &str) -> Option<String> {
    let name = rustc_demangle::try_demangle(symbol).ok()?;
    let short = format!("{name:#}");
    (symbol.starts_with("_R") || short != name.to_string()).then_some(short)
}

fn cpp(symbol: &str) -> Option<String> {
    let options = DemangleOptions::new().no_params().no_return_type();
    Symbol::new(symbol.starts_with("_Z").then_some(symbol)?)
        .ok()?
        .demangle_with_options(&options)
        .ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_read_as_in_the_source() {
        let cases = [
            ("lock.0", "lock"),
            ("f", "f"),
            ("transfer.constprop.0", "transfer"),
            (
                "_ZN4bank7Account8transferERS0_i.isra.0",
                "bank::Account::transfer",
            ),
            ("_ZN12_GLOBAL__N_16ledgerE", "(anonymous namespace)::ledger"),
            ("_ZN4bank8transfer17h0123456789abcdefE", "bank::transfer"),
            ("_RNvCs1234_4bank8transfer", "bank::transfer"),
        ];
        for (symbol, expected) in cases {
            assert_eq!(super::readable(symbol), expected);
        }
    }
}
