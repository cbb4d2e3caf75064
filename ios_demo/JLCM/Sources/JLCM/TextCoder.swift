public struct ChatMessage: Decodable, Equatable, Sendable {
    public enum Role: String, Decodable, Sendable {
        case system, user, assistant
    }

    public let role: Role
    public let content: String

    public init(role: Role, content: String) {
        self.role = role
        self.content = content
    }

    var json: JSON { ["role": .string(role.rawValue), "content": .string(content)] }
}

/// A model's tokenizer and chat template.
protocol TextCoder {
    /// A conversation in the model's chat format, with the next answer opened. `now` is the local
    /// clock's time, in seconds from its 1970.
    func render(_ messages: [ChatMessage], variables: [String: JSON], now: Int) throws -> String

    /// With `opening`, starts with what the tokenizer puts first, such as BOS.
    func encode(_ text: String, opening: Bool) throws -> [Int]

    /// Keeps special tokens, and writes U+FFFD for the bytes of half a character.
    func decode(_ ids: [Int]) throws -> String
}

/// Turns tokens into text as they arrive, holding back a character until all its bytes are there.
struct TextStream {
    private let coder: any TextCoder
    private var shown: [Int] = []
    private var waiting: [Int] = []

    init(coder: any TextCoder) {
        self.coder = coder
    }

    /// The text that has not been handed out.
    func pending() throws -> String {
        // A token's text depends on the one before it, so the last piece is decoded again. Scalars
        // are counted because a Character may merge with the one before it, as an accent does.
        let known = try coder.decode(shown).unicodeScalars.count
        let scalars = try coder.decode(shown + waiting).unicodeScalars.dropFirst(known)
        return String(String.UnicodeScalarView(scalars))
    }

    /// The text that this token completes, which may be none.
    mutating func append(_ token: Int) throws -> String {
        waiting.append(token)
        let piece = try pending()
        guard let last = piece.unicodeScalars.last, last.value != 0xFFFD else { return "" }
        shown = waiting
        waiting = []
        return piece
    }
}
