/// What templates call their switch for thinking.
let thinkingSwitches = ["enable_thinking", "thinking"]

public struct ChatOptions: Sendable {
    /// It opens the first message if the model's template takes no system prompt.
    public var system: String?
    /// Nil leaves it to the template.
    public var thinking: Bool?
    /// For the template.
    public var variables: [String: JSON]
    /// Nil takes `Manifest.sampling`.
    public var sampling: Sampling?
    /// Of one answer. Nil lets it fill the context.
    public var maxTokens: Int?

    public init(
        system: String? = nil, thinking: Bool? = nil, variables: [String: JSON] = [:],
        sampling: Sampling? = nil, maxTokens: Int? = nil
    ) {
        self.system = system
        self.thinking = thinking
        self.variables = variables
        self.sampling = sampling
        self.maxTokens = maxTokens
    }

    var allVariables: [String: JSON] {
        guard let thinking else { return variables }
        return variables.merging(thinkingSwitches.map { ($0, .bool(thinking)) }) { own, _ in own }
    }
}
