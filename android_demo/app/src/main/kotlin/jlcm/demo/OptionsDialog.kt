package jlcm.demo

import androidx.compose.foundation.layout.Arrangement
import androidx.compose.foundation.layout.Column
import androidx.compose.foundation.layout.Row
import androidx.compose.material3.AlertDialog
import androidx.compose.material3.FilterChip
import androidx.compose.material3.OutlinedTextField
import androidx.compose.material3.Text
import androidx.compose.material3.TextButton
import androidx.compose.runtime.Composable
import androidx.compose.runtime.getValue
import androidx.compose.runtime.mutableStateOf
import androidx.compose.runtime.saveable.rememberSaveable
import androidx.compose.runtime.setValue
import androidx.compose.ui.res.stringResource
import androidx.compose.ui.unit.dp
import jlcm.ChatOptions

private val choices =
    listOf(null to R.string.as_the_model_has_it, true to R.string.on, false to R.string.off)

@Composable
fun OptionsDialog(options: ChatOptions, canThink: Boolean, onDone: (ChatOptions) -> Unit) {
    var system by rememberSaveable { mutableStateOf(options.system.orEmpty()) }
    var thinking by rememberSaveable { mutableStateOf(options.thinking) }
    val done = { onDone(options.copy(system = system.ifBlank { null }, thinking = thinking)) }
    AlertDialog(
        onDismissRequest = done,
        confirmButton = { TextButton(done) { Text(stringResource(R.string.done)) } },
        text = {
            Column(verticalArrangement = Arrangement.spacedBy(8.dp)) {
                OutlinedTextField(
                    value = system,
                    onValueChange = { system = it },
                    label = { Text(stringResource(R.string.system_prompt)) },
                    maxLines = 6,
                )
                if (canThink) Thinking(thinking) { thinking = it }
            }
        },
    )
}

@Composable
private fun Thinking(chosen: Boolean?, onChoose: (Boolean?) -> Unit) {
    Text(stringResource(R.string.thinking))
    Row(horizontalArrangement = Arrangement.spacedBy(8.dp)) {
        for ((value, label) in choices) {
            FilterChip(
                selected = chosen == value,
                onClick = { onChoose(value) },
                label = { Text(stringResource(label)) },
            )
        }
    }
}
