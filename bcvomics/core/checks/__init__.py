"""What is known to give a wrong answer. A check only looks: it changes neither the data nor the answer."""
