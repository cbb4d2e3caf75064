import Foundation

public struct Reply: Sendable {
    public enum Ending: Sendable {
        case endOfText, length, contextFull, stopped

        /// For the user, if the answer was cut.
        public var notice: String? {
            switch self {
            case .endOfText: nil
            case .length: "The answer was cut at its limit of tokens."
            case .contextFull: "The answer was cut, because the context is full. Start a new chat."
            case .stopped: "Stopped."
            }
        }
    }

    public internal(set) var text = ""
    /// Nil while the reply is being written.
    public internal(set) var ending: Ending?
    /// The tokens of the whole conversation.
    public internal(set) var contextUsed = 0
    public internal(set) var prefillTokensPerSecond = 0.0
    public internal(set) var decodeTokensPerSecond = 0.0
}

/// A conversation with a model, which several may share. Any thread may use it.
public final class Chat: Sendable {
    private struct State {
        var options: ChatOptions
        var messages: [ChatMessage] = []
        var reply: Reply?
        var stops = 0
    }

    private let model: LanguageModel
    private let state: Locked<State>

    public init(_ model: LanguageModel, options: ChatOptions = ChatOptions()) {
        self.model = model
        state = Locked(State(options: options))
    }

    /// They apply from the next message on.
    public var options: ChatOptions {
        get { state.value.options }
        set { state.update { $0.options = newValue } }
    }

    /// The turns so far, without the system prompt.
    public var messages: [ChatMessage] { state.value.messages }

    /// The last answer, as far as it has got.
    public var reply: Reply? { state.value.reply }

    /// The answer to `text`, in pieces of whole characters. Cancelling stops it, and what was said
    /// stays in `messages`. A turn that fails is dropped.
    public func send(_ text: String) -> AsyncThrowingStream<String, any Error> {
        AsyncThrowingStream { continuation in
            let left = Locked(false)
            let stops = state.value.stops
            continuation.onTermination = { _ in left.value = true }
            model.queue.async { [self] in
                do {
                    try answer(text, shouldStop: { left.value || state.value.stops != stops }) {
                        if !$0.isEmpty { continuation.yield($0) }
                    }
                    continuation.finish()
                } catch {
                    continuation.finish(throwing: error)
                }
            }
        }
    }

    /// Ends the answer after the token, or the chunk of the prompt, that is running.
    public func stop() {
        state.update { $0.stops += 1 }
    }

    /// `send` that blocks. `show` gets whatever each token completes.
    func answer(_ text: String, shouldStop: () -> Bool, show: (String) -> Void) throws {
        let before = state.value
        let asked = before.messages + [ChatMessage(role: .user, content: text)]
        let prompt = try encode(asked, before.options)
        do {
            try generate(after: prompt, before.options, shouldStop: shouldStop) { reply, piece in
                let messages = asked + [ChatMessage(role: .assistant, content: reply.text)]
                state.update { ($0.messages, $0.reply) = (messages, reply) }
                show(piece)
            }
        } catch {
            state.update { ($0.messages, $0.reply) = (before.messages, before.reply) }
            throw error
        }
    }

    private func encode(_ turns: [ChatMessage], _ options: ChatOptions) throws -> [Int] {
        let system = options.system.map { [ChatMessage(role: .system, content: $0)] } ?? []
        let now = Int(Date().timeIntervalSince1970) + TimeZone.current.secondsFromGMT()
        let text = try model.coder.render(system + turns, variables: options.allVariables, now: now)
        let ids = try model.tokens(of: text)
        let context = model.manifest.decoder.context
        guard ids.count < context else {
            let remedy = turns.count == 1 ? "Shorten the message" : "Start a new chat"
            throw ChatError(
                "The context is full: this takes \(ids.count) tokens of \(context). "
                    + "\(remedy), or export with a larger --context.")
        }
        return ids
    }

    private func generate(
        after prompt: [Int], _ options: ChatOptions, shouldStop: () -> Bool,
        publish: (Reply, _ piece: String) -> Void
    ) throws {
        let limits = model.manifest.decoder
        let sampling = options.sampling ?? model.manifest.sampling
        try sampling.checkRanges()
        let maxTokens = options.maxTokens ?? .max
        guard maxTokens > 0 else {
            throw ChatError("An answer needs a token. Give a maxTokens of 1 or more, or nil.")
        }
        let unread = try prompt.count - model.engines.cache().reusable(of: prompt)
        var ids = prompt
        var stream = TextStream(coder: model.coder)
        var reply = Reply()
        var start = ProcessInfo.processInfo.systemUptime
        func add(_ piece: String, ending: Reply.Ending? = nil) {
            reply.text += piece
            reply.ending = ending
            reply.contextUsed = ids.count
            publish(reply, piece)
        }

        add("")
        while reply.ending == nil {
            guard let logits = try model.engines.logits(after: ids, shouldStop: shouldStop) else {
                return add("", ending: .stopped)
            }
            let now = ProcessInfo.processInfo.systemUptime
            if ids.count == prompt.count {
                reply.prefillTokensPerSecond = Double(unread) / (now - start)
                start = now
            } else {
                reply.decodeTokensPerSecond = Double(ids.count - prompt.count) / (now - start)
            }
            let token = sampling.choose(from: logits, seen: ids, draw: Double.random(in: 0..<1))
            if limits.stopIds.contains(token) {
                // Half a character at the end is the model's own only if it chose to end there.
                return try add(stream.pending(), ending: .endOfText)
            }
            ids.append(token)
            let isLong = ids.count - prompt.count >= maxTokens
            let isFull = ids.count == limits.context
            try add(stream.append(token), ending: isLong ? .length : isFull ? .contextFull : nil)
        }
    }
}
