/// Whether this device repeats a bundle's self-check.
public struct Verdict: Sendable {
    public let passed: Bool
    /// The outcome in words for people.
    public let summary: String
}

/// Some templates write the date. The desktop gave them the start of 2025.
private let fixedDate = 1_735_689_600

extension SelfCheck {
    func verdict(on model: LanguageModel) throws -> Verdict {
        guard let fault = try modelFault(in: model.engines.cache()) ?? textFault(in: model) else {
            let summary =
                "Self-check passed: this device agrees on “\(prompt)” → “\(expectedText)”."
            return Verdict(passed: true, summary: summary)
        }
        return Verdict(passed: false, summary: "Self-check failed: \(fault).")
    }

    /// The model is fed the desktop's tokens, so that one difference cannot cause others.
    func modelFault(in cache: TokenCache) throws -> String? {
        cache.clear()
        var ids = promptIds
        for (expected, accepted) in zip(expectedIds, acceptedIds) {
            let chosen = try likeliest(1, of: cache.logits(after: ids, shouldStop: { false }) ?? [])
            if !accepted.contains(chosen[0]) {
                return "at step \(ids.count - promptIds.count + 1) the model chose token "
                    + "\(chosen[0]), and the desktop \(expected)"
            }
            ids.append(expected)
        }
        return nil
    }

    // Texts are compared by their bytes, because Swift's strings are equal if they look alike.
    private func textFault(in model: LanguageModel) throws -> String? {
        let coder = model.coder
        for known in texts ?? [] where try coder.encode(known.text, opening: false) != known.ids {
            return "the tokens of “\(known.text)” differ"
        }
        for known in conversations ?? [] {
            let text = try coder.render(known.messages, variables: known.variables, now: fixedDate)
            guard text.utf8.elementsEqual(known.text.utf8) else {
                return "the template wrote “\(text)” for “\(known.text)”"
            }
            if try model.tokens(of: text) != known.ids { return "the tokens of “\(text)” differ" }
        }
        // The desktop too takes the plain prompt if a template wants more than that.
        let asked = [ChatMessage(role: .user, content: prompt)]
        let rendered = try? coder.render(asked, variables: [:], now: fixedDate)
        if try rendered.map(model.tokens) ?? coder.encode(prompt, opening: true) != promptIds {
            return "the tokens of “\(prompt)” differ"
        }
        let stops = model.manifest.decoder.stopIds
        let answer = try coder.decode(expectedIds.filter { !stops.contains($0) })
        guard texts == nil || answer.utf8.elementsEqual(expectedText.utf8) else {
            return "the tokenizer wrote “\(answer)” for “\(expectedText)”"
        }
        return nil
    }
}
