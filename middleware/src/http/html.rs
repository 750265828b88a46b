//! Markup that cannot hold unescaped text by accident.

/// Markup. Anything else that goes into it is escaped.
#[derive(Clone, Default)]
pub struct Html(pub String);

pub trait Content {
    fn markup(&self) -> String;
}

impl Content for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: std::fmt::Display> Content for T {
    fn markup(&self) -> String {
        let text = self.to_string().replace('&', "&amp;").replace('<', "&lt;");
        text.replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

/// As `format!`, with each argument escaped unless it is [`Html`]. The template goes through
/// `concat!`, so it cannot capture a variable, which would miss the escaping.
macro_rules! html {
    ($template:literal $(, $part:expr)* $(,)?) => {
        $crate::http::html::Html(format!(
            concat!($template) $(, $crate::http::html::Content::markup(&$part))*
        ))
    };
}
pub(super) use html;
