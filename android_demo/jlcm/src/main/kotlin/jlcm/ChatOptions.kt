package jlcm

/** What templates call their switch for thinking. */
internal val THINKING_SWITCHES = listOf("enable_thinking", "thinking")

data class ChatOptions(
    /** It opens the first message if the model's template takes no system prompt. */
    val system: String? = null,
    /** Null leaves it to the template. */
    val thinking: Boolean? = null,
    /** For the template: strings, numbers, booleans, nulls, lists and maps. */
    val variables: Map<String, Any?> = emptyMap(),
    /** Null takes [Manifest.sampling]. */
    val sampling: Sampling? = null,
    /** Of one answer. Null lets it fill the context. */
    val maxTokens: Int? = null,
) {
    init {
        require(maxTokens == null || maxTokens > 0) { "maxTokens must be at least 1" }
    }

    internal val allVariables: Map<String, Any?>
        get() = THINKING_SWITCHES.associateWith { thinking }.filterValues { it != null } + variables
}
