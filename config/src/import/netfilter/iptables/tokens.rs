//! Splits a line into words as `iptables-restore` does.

#[derive(Clone, Debug, Default)]
pub struct Token {
    /// A long option is in lower case.
    pub text: String,
    /// Quoted text is a value, whatever it looks like.
    quoted: bool,
}

impl Token {
    pub fn is(&self, word: &str) -> bool {
        !self.quoted && self.text == word
    }

    /// What is wrong with a word that a web page or a word processor has changed.
    pub fn typographic(&self) -> Option<&'static str> {
        let quotes = self.text.matches(['“', '”', '„', '‘', '’']).count();
        match self.text.chars().next().filter(|_| !self.quoted)? {
            '‐'..='―' | '−' => Some("a long dash stands where an option has `-` or `--`"),
            '“' | '”' | '„' | '‘' | '’' if quotes == 1 => {
                Some("a curly quotation mark stands in place of `\"`")
            }
            _ => None,
        }
    }

    pub fn option(&self) -> Option<&str> {
        (!self.quoted && self.text.len() > 1 && self.text.starts_with('-')).then_some(&self.text)
    }
}

/// The words after any counters and before any comment. `None` if a quotation mark is left open.
pub fn split(line: &str) -> Option<Vec<Token>> {
    let counters = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    let counters =
        counters.filter(|(inside, _)| inside.bytes().all(|byte| byte.is_ascii_digit() || byte == b':'));
    let mut chars = counters.map_or(line, |(_, rest)| rest).chars().peekable();
    let mut tokens: Vec<Token> = Vec::new();
    loop {
        while chars.next_if(|c| c.is_whitespace()).is_some() {}
        let expects_value = tokens.last().is_some_and(|token| token.option().is_some());
        if chars.peek().is_none_or(|c| *c == '#' && !expects_value) {
            return Some(tokens);
        }
        let (mut token, mut inside) = (Token::default(), false);
        while let Some(c) = chars.next_if(|c| inside || !c.is_whitespace()) {
            match c {
                '"' => (token.quoted, inside) = (true, !inside),
                '\\' if inside => token.text.push(chars.next()?),
                _ => token.text.push(c),
            }
        }
        if inside {
            return None;
        }
        let is_long = !token.quoted && token.text.starts_with("--");
        match token.text.split_once('=').filter(|_| is_long) {
            Some((option, value)) => tokens.extend([
                Token { text: option.to_ascii_lowercase(), quoted: false },
                Token { text: value.to_owned(), quoted: true },
            ]),
            None if is_long => tokens.push(Token { text: token.text.to_ascii_lowercase(), quoted: false }),
            None => tokens.push(token),
        }
    }
}
